"""A GNU Radio flowgraph that feeds `sdr-ra run --hardware gnuradio`. Run it with the system's Python.

It plays a recording from `sdr-ra emit`. For a radio, put its source and a Streams to Vector block before the sink.
"""

import argparse

from gnuradio import blocks, gr, zeromq


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="interleaved int16 samples, such as a .sigmf-data file")
    parser.add_argument("--antennas", type=int, default=8)
    parser.add_argument("--rate", type=float, default=1.536e6, help="items a second")
    parser.add_argument("--address", default="tcp://127.0.0.1:5555")
    parser.add_argument("--sink", choices=["pub", "push"], default="pub")
    parser.add_argument("--no-tags", action="store_true")
    arguments = parser.parse_args()

    antennas, sink = arguments.antennas, zeromq.pub_sink if arguments.sink == "pub" else zeromq.push_sink
    top = gr.top_block()
    top.connect(
        blocks.file_source(gr.sizeof_short, arguments.file, True),
        blocks.interleaved_short_to_complex(),
        blocks.stream_to_vector(gr.sizeof_gr_complex, antennas),
        blocks.throttle(gr.sizeof_gr_complex * antennas, arguments.rate),
        sink(gr.sizeof_gr_complex, antennas, arguments.address, 100, not arguments.no_tags),
    )
    top.run()


if __name__ == "__main__":
    main()

"""python -m sdr_ra is the sdr-ra command."""

from sdr_ra.cli.main import main

if __name__ == "__main__":
    main()

"""Loading a flowgraph, running its processes, events and counters."""

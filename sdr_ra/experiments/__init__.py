"""Monte Carlo, the paper's figures, and profiling."""

"""Plain float64 NumPy versions of the kernels, straight from the equations. Tests and benchmarks compare with them."""

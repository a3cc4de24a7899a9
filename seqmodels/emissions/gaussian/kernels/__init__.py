"""Fast implementations of the Gaussian densities and their statistics."""

"""The recursions as compiled CPU kernels."""

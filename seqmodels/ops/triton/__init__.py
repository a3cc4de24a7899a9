"""The recursions as fused GPU kernels."""

"""The graph recursion as fused GPU kernels."""

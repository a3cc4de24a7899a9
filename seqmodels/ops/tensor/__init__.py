"""The "tensor" back end: reference implementations in PyTorch operations, for any device."""

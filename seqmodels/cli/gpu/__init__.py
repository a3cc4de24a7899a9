"""`seqmodels gpu`: check that GPU kernels and training runs agree with the CPU, and time them."""

"""`seqmodels gpu`: check the kernels and the recipes on this machine's GPU, and time them."""

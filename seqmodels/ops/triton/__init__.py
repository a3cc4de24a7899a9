"""The "triton" back end: forward-backward, Viterbi and time warping as fused GPU kernels."""

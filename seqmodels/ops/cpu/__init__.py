"""The "cpu" back end: forward-backward, Viterbi and dynamic time warping as Numba kernels."""

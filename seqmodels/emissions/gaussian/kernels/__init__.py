"""Fast implementations of the Gaussian densities and their statistics.

- `diagonal_*`: diagonal mixtures, optionally autoregressive, as matrix products or CPU loops.
- `dense_*`: compiled CPU code for small models, which scores every state at every frame.
- `pruned.py`: on-demand scores for beam-pruned forward-backward.
- `links_*`: the AR-HMM with links, which are regressions on the past of all features.

A `_numba` file contains compiled loops, and the matching `_cpu` file prepares their arrays.
"""

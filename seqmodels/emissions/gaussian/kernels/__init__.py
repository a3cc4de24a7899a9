"""Fast implementations of the Gaussian densities and their statistics.

- `diagonal_*`: diagonal mixtures with optional lags, as matrix products or compiled CPU code.
- `dense_*`: compiled CPU code for small models, which scores every state at every frame.
- `pruned.py`: on-demand scores for the beam-pruned recursion.
- `links_*`: the AR-HMM with cross-feature links.

A `_numba` file contains compiled loops, and the matching `_cpu` file prepares their arrays.
"""

"""The Gaussian mixture emission.

- `mixture.py`: the density, sufficient statistics, M-step and splitting. Start here.
- `parameters.py`: how the parameters are stored and initialised.
- `array_methods.py`: named parameters, sampling and diagnostics for `seqmodels.HMM`.
- `full.py`: block-wise tensor code for full covariances and regressions.
- `missing.py`: marginalisation of missing values.
- `kernels/`: fast implementations of the density and statistics.
"""

from seqmodels.emissions.gaussian.mixture import GaussianMixture

__all__ = ["GaussianMixture"]

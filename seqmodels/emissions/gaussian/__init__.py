"""Gaussian mixtures: p(x | state) = sum_m weight[m] * N(x; mean[m], covariance[m])."""

from seqmodels.emissions.gaussian.mixture import GaussianMixture

__all__ = ["GaussianMixture"]

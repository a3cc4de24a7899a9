"""The hybrid: a network in place of an HMM's Gaussians."""

from seqmodels.models.hybrid.emission import Hybrid

__all__ = ["Hybrid"]

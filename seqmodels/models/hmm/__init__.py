"""The hidden Markov model, with a mixture of Gaussians in each state."""

from seqmodels.models.hmm.stages import (
    flat_start,
    restart_gaussians,
    split_mixtures,
    trade_floor_for_priors,
)

__all__ = ["flat_start", "restart_gaussians", "split_mixtures", "trade_floor_for_priors"]

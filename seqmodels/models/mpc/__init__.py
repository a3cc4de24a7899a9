"""Markov processes on curves: states decay with arc length, not with time."""

from seqmodels.models.mpc.emission import ArcLengths

__all__ = ["ArcLengths"]

"""SPAM, the stochastic perceptual auditory-event-based model."""

from seqmodels.models.spam.emission import SPAM

__all__ = ["SPAM"]

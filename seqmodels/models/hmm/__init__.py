"""The hidden Markov model."""

from seqmodels.moved import forwarding

__getattr__ = forwarding(__name__)

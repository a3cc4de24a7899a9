"""A deep network that scores whole sequences, trained by lattice-free MMI or by CTC."""

from seqmodels.models.neural.emission import Outputs

__all__ = ["Outputs"]

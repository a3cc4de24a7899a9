"""The autoregressive HMM. `emission.py` has its equations."""

from seqmodels.models.ar_hmm.emission import Autoregressive

__all__ = ["Autoregressive"]

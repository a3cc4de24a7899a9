"""Maximum-likelihood continuity mapping, with several observables (MO-MALCOM)."""

from seqmodels.models.malcom.emission import ContinuityMap, PathPosteriors, Stream

__all__ = ["ContinuityMap", "PathPosteriors", "Stream"]

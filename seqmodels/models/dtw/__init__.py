"""Dynamic time warping: a word is a few templates, and speech is warped to the nearest."""

from seqmodels.models.dtw.emission import TemplateDistances

__all__ = ["TemplateDistances"]

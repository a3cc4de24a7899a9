"""A formant synthesiser of spoken digits, with known phone times, formants and source levels."""

from seqmodels.data.synthetic.articulation import TRACK_NAMES
from seqmodels.data.synthetic.corpus import control_tracks, synthetic_corpus
from seqmodels.data.synthetic.synthesiser import Voice, speak

__all__ = ["TRACK_NAMES", "Voice", "control_tracks", "speak", "synthetic_corpus"]

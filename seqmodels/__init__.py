"""A differentiable zoo of the sequence models behind speech recognition.

Names are imported on first use, so that array users wait for neither audio nor training code.
"""

import importlib
import os
from typing import Any

from seqmodels.moved import keep_old_modules

# After each operation torch's threads spin for milliseconds, on the cores that our kernels need
# next. OpenMP reads these when torch is first imported.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    os.environ.setdefault("KMP_BLOCKTIME", "0")

keep_old_modules()

_HOMES = {
    "ARHMM": "models.ar_hmm.arrays",
    "AudioError": "errors",
    "Combination": "decoding.combination",
    "DTW": "models.dtw.arrays",
    "Emission": "emissions.base",
    "FileError": "errors",
    "Graph": "ops.graph",
    "GraphBatch": "ops.batch",
    "HMM": "models.hmm.arrays",
    "Hybrid": "models.hybrid",
    "LatticeFreeLoss": "models.neural.loss",
    "MALCOM": "models.malcom.arrays",
    "MPC": "models.mpc.arrays",
    "MarkovChain": "models.hmm.markov_chain",
    "Recogniser": "decoding.recogniser",
    "SPAM": "models.spam",
    "Scores": "core.model",
    "SpeechDataModule": "training.data_module",
    "Training": "training.module",
    "Segment": "data.utterance",
    "SeqmodelsError": "errors",
    "SequenceClassifier": "arrays.classifier",
    "Transcript": "decoding.transcript",
    "best_path": "ops.recursion",
    "ctc_loss": "objectives.ctc",
    "dtw": "models.dtw.arrays",
    "dtw_matrix": "models.dtw.arrays",
    "dtw_path": "models.dtw.arrays",
    "dtw_search": "models.dtw.search",
    "fill_in": "models.ar_hmm.trajectories",
    "generate": "models.ar_hmm.trajectories",
    "load": "decoding.recogniser",
    "log_likelihood": "ops.recursion",
    "phone_overlaps": "models.malcom.overlaps",
    "posteriors": "ops.recursion",
    "soft_dtw": "models.dtw.arrays",
    "soft_dtw_divergence": "models.dtw.arrays",
    "speak": "data.synthetic.synthesiser",
    "train": "cli.train",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("seqmodels.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'seqmodels' has no attribute {name!r}")
    return getattr(importlib.import_module(f"seqmodels.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots"]

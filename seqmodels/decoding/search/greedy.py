"""Greedy (best-path) decoding of a CTC model without a grammar."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment, Paths
from seqmodels.graphs.acceptor import BEGINS, FILLERS, PAUSE, SILENCE, Arc
from seqmodels.graphs.builder import Arcs, assemble_graph
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph


class GreedySearch:
    """Greedy CTC decoding, with the interface of `Search`: the best token in each frame.

    There is no vocabulary, so every word has id 0, and its text is the letters along the path.
    """

    exact = False  # it is no Viterbi search of a graph

    def __init__(self, topology: CTC) -> None:
        self.topology = topology
        self._unit_of = np.full(topology.n_columns, SILENCE)
        self._unit_of[list(topology.columns)] = np.arange(len(FILLERS), len(topology.units))
        if topology.separator is not None:
            self._unit_of[topology.separator] = PAUSE

    def penalised(self, penalty: float) -> Graph:
        """Return a one-state graph that allows any CTC token. The penalty is ignored."""
        columns = np.arange(self.topology.n_columns)
        loops = Arcs(np.zeros_like(columns), 0, columns)
        return assemble_graph([loops], np.zeros(1), np.zeros(1), 1)

    def paths(
        self,
        model: AcousticModel,
        features: Tensor,
        lengths: Tensor,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
        rescorer: NGram | None = None,
    ) -> Paths:
        """Pick each frame's best CTC token, and return paths indexed by setting, clip and rank.

        `features` are `[B, T, D]`. Each list has one path, whose score is divided by the setting's
        `lm_weight`. `n_best`, `confidences` and `rescorer` are ignored.
        """
        best = []
        for clip, length in zip(features, lengths.tolist(), strict=True):
            scores, columns = torch.cat(list(model.chunked_scores(clip[:length]))).cpu().max(1)
            best.append((self._labels(columns.numpy()), columns.numpy(), float(scores.sum())))
        return [
            [[Alignment(labels, columns, total / w.lm_weight)] for labels, columns, total in best]
            for w in settings
        ]

    def _labels(self, columns: np.ndarray) -> np.ndarray:
        """Convert a CTC token sequence `[T]` to the arc labels that mark its letters and words.

        These are the labels that the same path would have in a compiled graph of words.
        """
        changes = np.flatnonzero(np.diff(columns, prepend=NONE))
        units = self._unit_of[columns[changes]]
        labels, tokens = np.full(len(columns), NONE), np.flatnonzero(units != SILENCE)
        is_letter = np.concatenate([[False], units[tokens] != PAUSE, [False]])
        begins, ends = is_letter[1:-1] & ~is_letter[:-2], is_letter[1:-1] & ~is_letter[2:]
        after = tokens[ends] + 1  # a blank after the last letter marks the word's end
        labels[changes[after[after < len(changes)]]] = self.topology.label(Arc(0, 0, SILENCE))
        arcs = Arc(0, 0, units[tokens], 0.0, np.where(begins, 0, NONE), BEGINS * begins)  # type: ignore[arg-type]
        labels[changes[tokens]] = self.topology.label(arcs)
        return labels

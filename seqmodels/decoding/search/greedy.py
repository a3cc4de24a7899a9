"""The search of a CTC model with no grammar: any letters may come, so each frame takes its best."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.graph_search import Paths, Weights
from seqmodels.decoding.transcript import Alignment
from seqmodels.graphs.acceptor import BEGINS, FILLERS, PAUSE, SILENCE, Arc
from seqmodels.graphs.builder import Arcs, graph_of
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph


class Greedy:
    """Stands in for a `Search`. Every word on its paths is word 0, which its letters spell."""

    def __init__(self, topology: CTC) -> None:
        self.topology = topology
        self._unit_of = np.full(topology.n_columns, SILENCE)
        self._unit_of[list(topology.columns)] = np.arange(len(FILLERS), len(topology.units))
        if topology.separator is not None:
            self._unit_of[topology.separator] = PAUSE

    def penalised(self, penalty: float) -> Graph:
        """One state that reads any column. It has no arcs of words, which could be penalised."""
        columns = np.arange(self.topology.n_columns)
        return graph_of([Arcs(np.zeros_like(columns), 0, columns)], np.zeros(1), np.zeros(1), 1)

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
        """As `Search.paths`, but with no alternatives, confidences or rescoring."""
        best = []
        for clip, length in zip(features, lengths.tolist(), strict=True):
            scores, columns = torch.cat(list(model.chunked_scores(clip[:length]))).cpu().max(1)
            best.append((self._labels(columns.numpy()), columns.numpy(), float(scores.sum())))
        return [
            [[Alignment(labels, columns, total / own.lm_weight)] for labels, columns, total in best]
            for own in settings
        ]

    def _labels(self, columns: np.ndarray) -> np.ndarray:
        """Those that the topology gives the same path [T] through a graph of words."""
        changes = np.flatnonzero(np.diff(columns, prepend=NONE))
        units = self._unit_of[columns[changes]]
        labels, said = np.full(len(columns), NONE), np.flatnonzero(units != SILENCE)
        is_letter = np.concatenate([[False], units[said] != PAUSE, [False]])
        begins, ends = is_letter[1:-1] & ~is_letter[:-2], is_letter[1:-1] & ~is_letter[2:]
        after = said[ends] + 1  # a blank there tells where the word ends
        labels[changes[after[after < len(changes)]]] = self.topology.label(Arc(0, 0, SILENCE))
        arcs = Arc(0, 0, units[said], 0.0, np.where(begins, 0, NONE), BEGINS * begins)  # type: ignore[arg-type]
        labels[changes[said]] = self.topology.label(arcs)
        return labels

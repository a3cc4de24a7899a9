"""The rough first recognition pass of speaker adaptation, for a large grammar.

A transform depends little on whether the words are right, so this pass is made cheap: it scores a
third of the frames, and its search is narrow. A transform does depend on the states' exact times,
so the states that the search finds are then aligned to all the frames.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.devices import to_device
from seqmodels.base.threads import map_in_threads
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search.weights import Weights
from seqmodels.features.clip_set import BATCH_FRAMES, ClipSet
from seqmodels.graphs.builder import Arcs, assemble_graph
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph

STRIDE, STEPS = 3, 2  # one frame in three is scored, and the search takes two steps on its scores
WEIGHTS = Weights(lm_weight=13.3, penalty=1.0, beam=10.0, max_active=250)
EARLY_FRAMES = 3000  # per speaker, in all passes but the last
PIECE, PIECE_BEAM = 1000, 120.0  # frames that are realigned together, and the beam in nats


class RoughModel(AcousticModel):
    """A view of a GMM-HMM at two thirds of its frame rate, which fits most phones' durations."""

    def __init__(self, model: AcousticModel) -> None:
        super().__init__(model.front_end, model.topology, model.emission, model.transitions)

    @property
    def hop(self) -> float:
        return self.input_hop * STRIDE / STEPS

    def n_frames(self, n_inputs: Any) -> Any:
        return (n_inputs * STEPS + STRIDE - 1) // STRIDE

    def forward(self, x: Tensor, lengths: Tensor, *_: Any) -> Scores:  # type: ignore[override]
        scores = self.emit(x[:, ::STRIDE], (lengths + STRIDE - 1) // STRIDE)
        values = scores.values[:, :, None].expand(-1, -1, STEPS, -1).flatten(1, 2)
        return Scores(values, self.n_frames(lengths), self.hop, scores.offsets)


def realigned(
    model: AcousticModel, speech: ClipSet, rough: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Turn a `RoughModel`'s alignments into `model`'s, with the same sequence of states.

    An alignment is the pdf-id of each frame, and both dicts have clip indices as keys.
    """
    analysis = model.front_end.analysis
    lengths = speech.scan(analysis).lengths

    def align(items: list[int]) -> dict[int, np.ndarray]:
        frames = speech.concatenated_frames(items, model.front_end)
        stretched = [rough[item][np.arange(lengths[item]) * STEPS // STRIDE] for item in items]
        pieces = [c[first : first + PIECE] for c in stretched for first in range(0, len(c), PIECE)]
        sizes, paths = list(map(len, pieces)), []
        by_piece = frames.split(sizes)
        for first in range(0, len(pieces), 32):  # one clip may be hours long
            part = slice(first, first + 32)
            paths += _best_paths(model, by_piece[part], pieces[part])
        by_clip = np.split(np.concatenate(paths), lengths[items].cumsum()[:-1])
        return dict(zip(items, by_clip, strict=True))

    groups = speech.groups(analysis, rough, BATCH_FRAMES)
    found = map_in_threads(align, groups, model.batches_at_once)
    return {item: columns for by_item in found for item, columns in by_item.items()}


def _best_paths(
    model: AcousticModel, frames: tuple[Tensor, ...], columns: list[np.ndarray]
) -> list[np.ndarray]:
    """Move the boundaries in alignments `[T]` to the best places for their `frames` `[T, D]`."""
    x, sizes = pad_sequence(list(frames), batch_first=True), list(map(len, columns))
    graphs = GraphBatch.of(list(map(_chain_of, columns))).to(x.device)
    scores = model(x, to_device(torch.tensor(sizes), x.device), graphs, deferred=True)
    paths = model.best_path(scores, graphs, beam=PIECE_BEAM).columns.cpu().numpy()
    return [path[:size] for path, size in zip(paths, sizes, strict=True)]


def _chain_of(columns: np.ndarray) -> Graph:
    """Return the left-to-right graph of an alignment's pdf-ids `[T]`, with any durations."""
    visited = columns[np.append(True, columns[1:] != columns[:-1])]
    states, ends = np.arange(len(visited) + 1), np.full((2, len(visited) + 1), -np.inf)
    ends[0, 0] = ends[1, -1] = 0
    arcs = Arcs(states[:-1], states[1:], visited), Arcs(states[1:], states[1:], visited)
    return assemble_graph(arcs, ends[0], ends[1], len(states))

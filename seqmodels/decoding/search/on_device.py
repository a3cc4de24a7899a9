"""Beam search of a batch of clips whose scores are on a GPU, without copying those to the host.

The GPU passes the tokens and prunes each clip's lattice. The host then reads paths from that small
lattice, as it does after its own search. A clip that fails is left to the host's search, which can
grow its buffers and widen its beam.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from seqmodels.decoding.search.beam import LATTICE_WIDTH, BeamSearch, Problem, lattice_width
from seqmodels.decoding.search.lattice import LINK
from seqmodels.decoding.search.token_passing import TOKEN
from seqmodels.decoding.search.weights import MAX_ACTIVE, Weights
from seqmodels.decoding.search.widening import widening_search
from seqmodels.decoding.transcript import Alignment
from seqmodels.ops.backends import backend_for

MIN_CLIPS = 8  # a clip occupies one multiprocessor, which is slower than a core of the host

_COPIES = WeakKeyDictionary[Any, dict]()  # each indexed graph's copies, by n-gram and device


class DeviceSearch(BeamSearch):
    """A beam search whose frames were consumed on a GPU.

    Attributes:
        frame_scores: The clip's scores `[T, U]`, with only the entries that its lattice uses.
    """

    frame_scores: np.ndarray

    @classmethod
    def of_batch(
        cls, problem: Problem, scores: Tensor, lengths: Tensor, **limits: Any
    ) -> "dict[int, DeviceSearch]":
        """Search clips with `scores` `[B, T, U]`, and return the closed searches by row.

        `limits` are arguments of `BeamSearch`. Clips without a complete path are left out, and so
        are all if there are few, or if the back end is not "triton".
        """
        if len(scores) < MIN_CLIPS or backend_for(scores.device) != "triton":
            return {}
        from seqmodels.ops.triton.search import DeviceGraph, Settings  # it needs the triton package

        first, lm = cls(problem, **limits), problem.lm
        first._index.checked_scores(np.zeros((0, scores.shape[2])))
        history = int(lm.start_state) if lm else 0
        settings = Settings(problem.scale, problem.penalty, history, *first._limits)
        copies, key = _COPIES.setdefault(first._index, {}), (lm, scores.device)
        if key not in copies:
            tables = first._network.lm if lm else (), *first._index.sources[1:]
            copies[key] = DeviceGraph(problem.graph, problem.arc_words, scores.device, *tables)
        graph = copies[key]
        results = graph.search(scores.detach(), lengths, problem.transitions, settings)
        found = {row: cls(problem, **limits) for row, result in enumerate(results) if result}
        for row, search in found.items():
            search._adopt(results[row], scores.shape[2])
        return {row: search for row, search in found.items() if search.close()}

    def _adopt(self, result: Any, n_columns: int) -> None:
        """Take the tokens and the lattice of a `Result`, as if `advance` had found them."""
        self._tokens = tokens = np.zeros(len(result.states), TOKEN)
        tokens["state"], tokens["history"], tokens["score"] = result[:3]
        lattice, links = self.lattice, np.empty(len(result.links), LINK)
        nodes, ends = np.unique(result.links[:, :2].ravel(), return_inverse=True)
        links["source"], links["destination"] = ends.reshape(-1, 2).T
        links["arc"], links["frame"] = result.links[:, 2:].T
        links["slack"] = result.slacks
        lattice.buffer, lattice.n_links = links, len(links)
        lattice.n_nodes, lattice.n_frames = len(nodes), int(links["frame"][-1]) + 1
        columns = self.problem.graph.column[links["arc"]]
        self.frame_scores = np.zeros((lattice.n_frames, n_columns), np.float32)
        self.frame_scores[links["frame"], columns] = result.link_scores


def device_lattices(
    problem: Problem, scores: Tensor, lengths: Tensor, beam: float, width: float = LATTICE_WIDTH,
    max_active: int = MAX_ACTIVE,
) -> dict[int, DeviceSearch]:  # fmt: skip
    """Run the search of `lattice_of` on a batch, for the rows that the GPU can finish."""
    limits = {"beam": beam, "width": width, "max_active": max_active, "other_words_only": True}
    return DeviceSearch.of_batch(problem, scores, lengths, **limits)


def device_paths(
    problem: Problem, scores: Tensor, lengths: Tensor, settings: Sequence[Weights], n_best: int,
    confidences: bool, rescored: Callable[[Problem], Problem] | None,
) -> dict[int, list[list[Alignment]]]:  # fmt: skip
    """Return the `n_best` paths under each of the `settings`, for the rows that the GPU can finish.

    With `rescored`, one lattice is generated, passed through that function, and searched with each
    setting. Without it there must be one setting.
    """
    problem = problem._replace(scale=1 / settings[0].lm_weight, penalty=settings[0].penalty)
    beam, most, found = settings[0].beam, settings[0].max_active, {}
    if rescored is None:
        width = lattice_width(beam, n_best, confidences)
        limits = {"beam": beam, "width": width, "max_active": most}
        for row, search in DeviceSearch.of_batch(problem, scores, lengths, **limits).items():
            hypotheses = search.hypotheses(n_best, confidences)
            found[row] = [[Alignment.along(problem.graph, *path) for path in hypotheses]]
        return found
    for row, search in device_lattices(problem, scores, lengths, beam, max_active=most).items():
        lattice, chunks = (
            rescored(search.lattice_problem()),
            [torch.from_numpy(search.frame_scores)],
        )
        found[row] = [
            widening_search(lattice, chunks.copy, w, n_best, confidences) for w in settings
        ]
    return found

"""Beam search that is retried with a wider beam when no complete path survives pruning.

`beam.py` is imported on first use, because loading its compiled kernels is slow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.weights import MAX_ACTIVE, Weights
from seqmodels.decoding.transcript import Alignment
from seqmodels.ops.graph import Graph

if TYPE_CHECKING:
    from seqmodels.decoding.search.beam import Problem

Chunks = Callable[[], Iterable[Tensor]]  # returns a clip's frame scores in consecutive chunks [t,U]
Result = TypeVar("Result")

WIDENINGS = (1, 4, np.inf)  # the factors on the beam in successive attempts
LATTICE_BEAM = 60.0  # for searching a lattice; wide, since a lattice has no look-ahead


def retry_wider(
    search: Callable[[float], Result], widenings: Iterable[float] = WIDENINGS
) -> Result | None:
    """Call `search(factor)` with growing factors on the beam, and return the first result.

    An empty list or None counts as a failed search. Return None if every attempt fails.
    """
    return next(filter(None, map(search, widenings)), None)


def beam_problem(model: AcousticModel, graph: Graph, arc_words: np.ndarray) -> Problem:
    """Bundle a graph, its arcs' word ids `[A]` and a model's transition weights for beam search."""
    from seqmodels.decoding.search.beam import Problem

    return Problem(graph, arc_words, model.transitions().numpy(force=True))


def widening_search(
    problem: Problem, chunks: Chunks, weights: Weights, n_best: int = 1, confidences: bool = False
) -> list[Alignment]:
    """Return one clip's `n_best` best paths by beam search, widening the beam until one survives.

    `chunks()` yields the clip's frame scores in blocks `[t, U]`. The last attempt has an infinite
    beam and is limited only by the number of tokens. It cannot keep every alternative, so it
    returns one path. The list is empty if that attempt fails too.
    """
    from seqmodels.decoding.search.beam import beam_search

    problem = problem._replace(scale=1 / weights.lm_weight, penalty=weights.penalty)
    beam = weights.beam if problem.frames is None else LATTICE_BEAM

    def search(factor: float) -> list:
        scores, n = (chunk.cpu().numpy() for chunk in chunks()), n_best if factor < np.inf else 1
        most = _max_active(weights, factor) if problem.frames is None else MAX_ACTIVE
        return beam_search(problem, scores, factor * beam, most, n, confidences)

    return [Alignment.along(problem.graph, *hypothesis) for hypothesis in retry_wider(search) or ()]


def widening_lattice(problem: Problem, chunks: Chunks, weights: Weights) -> Problem | None:
    """Generate one clip's lattice, widening the beam until a path survives; None if none does."""
    from seqmodels.decoding.search.beam import lattice_of

    problem = problem._replace(scale=1 / weights.lm_weight, penalty=weights.penalty)

    def search(factor: float) -> Problem | None:
        scores, most = (chunk.cpu().numpy() for chunk in chunks()), _max_active(weights, factor)
        return lattice_of(problem, scores, factor * weights.beam, max_active=most)

    return retry_wider(search)


def _max_active(weights: Weights, factor: float) -> int:
    """Return the limit on tokens, which is at least the default once the beam has been widened."""
    return weights.max_active if factor == 1 else max(weights.max_active, MAX_ACTIVE)

"""Subsequence DTW: find a query in a long series, or a spoken word in a recording."""

import heapq
import os
from typing import Any, NamedTuple

import torch

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import as_sequences
from seqmodels.base.errors import SeqmodelsError, check_counts
from seqmodels.ops.cpu.subsequence import best_match
from seqmodels.ops.dtw import Warping, normalise_for_cosine


class Match(NamedTuple):
    """A part of a series that matches a query.

    Attributes:
        start: The index of the first frame, or for a recording the start time in seconds.
        end: The index after the last frame, or for a recording the end time in seconds.
        cost: The DTW cost between the query and this part of the series.
    """

    start: Any
    end: Any
    cost: float


def dtw_search(
    query: Any,
    series: Any,
    n_matches: int = 1,
    *,
    distance: str = "euclidean",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    max_cost: float = float("inf"),
) -> list[Match]:
    """Find the parts of a long series that match a query best, by subsequence DTW.

    Each match is the cheapest part that overlaps no earlier match. The search runs on the CPU, and
    stores three columns of the cost table whatever the length of the series.

    Args:
        query: One sequence `[T]` or `[T, D]`, or the path of a recording, which should be trimmed
            of silence. Recordings are compared by their mel cepstra.
        series: The sequence to search, with as many features, or a path if `query` is one.
        n_matches: The largest number of matches to return. Default 1.
        distance: The distance between two frames: "euclidean" (the default), "squared", "manhattan"
            or "cosine".
        steps: The step pattern: "symmetric1" (the default), "symmetric2" or "asymmetric", as in
            `dtw` with the query as `x`.
        penalty: A cost added for each step off the diagonal. Default 0.
        max_cost: Return no match that costs more than this. By default there is no limit.

    Returns:
        Named tuples `(start, end, cost)`, the cheapest first. A match is `series[start:end]`, and
        its cost is that of `dtw`. For recordings, `start` and `end` are in seconds.

    Examples:
        >>> from seqmodels import dtw_search
        >>> dtw_search([1.0, 2.0, 3.0], [9.0, 9.0, 1.0, 2.0, 2.0, 3.0, 9.0])
        [Match(start=2, end=6, cost=0.0)]
    """
    check_counts(n_matches=n_matches)
    warping = Warping(distance, steps, penalty)
    are_paths = [isinstance(side, str | os.PathLike) for side in (query, series)]
    if any(are_paths) != all(are_paths):
        raise SeqmodelsError("expected two recordings' paths or two arrays, got one of each")
    if all(are_paths):
        (query, series), offset, hop = _cepstra(query, series)
    queries = as_sequences(query, dtype=torch.float64, name="a query")
    targets = as_sequences(
        series, n_features=queries.frames.shape[1], dtype=torch.float64, name="a series",
        names=Names(queries.origin.columns),
    )  # fmt: skip
    if len(queries) != 1 or len(targets) != 1:
        raise SeqmodelsError(
            f"expected one query and one series, got {len(queries)} and {len(targets)}"
        )
    sides = queries.frames, targets.require_sorted("the series").frames
    if distance == "cosine":
        sides = normalise_for_cosine(sides[0]), normalise_for_cosine(sides[1])
    x, y = (frames.numpy(force=True) for frames in sides)
    # `candidates` is a heap of the best match in each interval that no match overlaps.
    candidates, matches, unsearched = list[tuple](), list[Match](), [(0, len(y))]
    while len(matches) < n_matches:
        for low, high in unsearched:
            cost, start, end = best_match(x, y[low:high], warping)
            if start < end and cost <= max_cost:
                heapq.heappush(candidates, (cost, low + start, low + end, low, high))
        if not candidates:
            break
        cost, start, end, low, high = heapq.heappop(candidates)
        matches.append(Match(start, end, cost))
        unsearched = [(low, start), (end, high)]
    if all(are_paths):
        return [Match(offset + m.start * hop, offset + m.end * hop, m.cost) for m in matches]
    return matches


def _cepstra(query: Any, recording: Any) -> tuple[list[Any], float, float]:
    """Return two audio files' MFCCs, the time of the second's first frame, and the hop in seconds.

    Both are analysed at the lower of their sample rates, 16 kHz at most. The energy coefficient is
    dropped, since it depends on how loud the rest of a file is.
    """
    from seqmodels.data.audio.reader import read_audio
    from seqmodels.features.mfcc import MFCC

    analysis = MFCC(min(16_000, read_audio(query)[1], read_audio(recording, end=1.0)[1]))
    cepstra = [
        analysis(read_audio(path, analysis.sample_rate)[0], path) for path in (query, recording)
    ]
    return [frames.values[:, 1:] for frames in cepstra], cepstra[1].offset, analysis.hop

"""Subsequence DTW: where a query is in a long series, or a spoken word in a recording."""

import heapq
import os
from typing import Any, NamedTuple

import torch

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import as_sequences
from seqmodels.arrays.other_names import names_checked
from seqmodels.base.errors import SeqmodelsError, check_counts
from seqmodels.ops.cpu.subsequence import best_match
from seqmodels.ops.dtw import Warping, half_unit


class Match(NamedTuple):
    """It is `series[start:end]`. For recordings, the two are in seconds."""

    start: Any
    end: Any
    cost: float


@names_checked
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
    """The stretches of `series` that `query` warps to at the least cost, the best first.

    Each is the best that overlaps none before it, and its cost is that of `dtw`. Both arguments
    are one sequence, or both are paths of recordings, which are compared by their mel cepstra.
    """
    check_counts(n_matches=n_matches)
    warping, are_paths = Warping(distance, steps, penalty), [_is_path(query), _is_path(series)]
    if any(are_paths) != all(are_paths):
        raise SeqmodelsError("expected two recordings' paths or two arrays, got one of each")
    if all(are_paths):
        (query, series), offset, hop = _cepstra(query, series)
    wanted = as_sequences(query, dtype=torch.float64, name="a query")
    whole = as_sequences(
        series, n_features=wanted.frames.shape[1], dtype=torch.float64, name="a series",
        names=Names(wanted.origin.columns),
    )  # fmt: skip
    if len(wanted) != 1 or len(whole) != 1:
        raise SeqmodelsError(
            f"expected one query and one series, got {len(wanted)} and {len(whole)}"
        )
    x, y = (
        (half_unit(side.frames) if distance == "cosine" else side.frames).numpy(force=True)
        for side in (wanted, whole)
    )
    # The best match in each stretch that is still free.
    waiting, matches, freed = list[tuple](), list[Match](), [(0, len(y))]
    while len(matches) < n_matches:
        for low, high in freed:
            cost, start, end = best_match(x, y[low:high], warping)
            if start < end and cost <= max_cost:
                heapq.heappush(waiting, (cost, low + start, low + end, low, high))
        if not waiting:
            break
        cost, start, end, low, high = heapq.heappop(waiting)
        matches.append(Match(start, end, cost))
        freed = [(low, start), (end, high)]
    if all(are_paths):
        return [Match(offset + m.start * hop, offset + m.end * hop, m.cost) for m in matches]
    return matches


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _cepstra(query: Any, recording: Any) -> tuple[list[Any], float, float]:
    """Both files' frames, in the band that both have; the recording's first time; and the hop.

    The energy is left out, since it depends on how loud the rest of a file is.
    """
    from seqmodels.data.audio.reader import read_audio
    from seqmodels.features.mfcc import MFCC

    analysis = MFCC(min(16_000, read_audio(query)[1], read_audio(recording, end=1.0)[1]))
    found = [
        analysis(read_audio(path, analysis.sample_rate)[0], path) for path in (query, recording)
    ]
    return [frames.values[:, 1:] for frames in found], found[1].offset, analysis.hop

"""The division of sequences into chunks that run at once, and the test that they join exactly.

A chunk's recursions run from flat weights through a margin of its neighbours' frames, in which most
chains forget how they began. Both chunks at a cut then have the alphas and betas there. If these
agree at every cut, they are those of the whole sequence, by induction from its two true ends. If
not, as for a periodic chain, the caller runs the sequences uncut.

The transfer matrices of `ops/triton/dense.py` need no such test, but take S times the arithmetic
for S states, which a few cores cannot repay.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import noalloc_kernel

BLOCK = 128  # frames; cuts and margins are multiples of this
MIN_SPAN = 2048  # frames in a chunk
MIN_MARGIN = 256
SPAN_PER_MARGIN = 32
STAGGER = 13  # unused rows between chunks, so that they fall in different sets of the cache
ROUNDING = 16  # machine epsilons by which the two sides of a cut may differ

CHUNK = np.dtype(
    [
        ("number", np.int64),
        ("sequence", np.int64),
        ("begin", np.int64),  # its first frame in the sequence, including the margin
        ("size", np.int64),  # its number of frames, including both margins
        ("low", np.int64),  # its own frames are `low` to `high`, counted from `begin`
        ("high", np.int64),
        ("row", np.int64),  # where its frames start in the working memory of its group
    ]
)


class Share(NamedTuple):
    """One thread's chunks, and their frames as ranges of the B * T in the padded batch."""

    chunks: Array  # `CHUNK` records
    own: tuple[int, int]
    with_margins: tuple[int, int]


class Plan(NamedTuple):
    """The chunks of a batch. A sequence that is not cut is one chunk with no margins."""

    shares: list[Share]
    firsts: Array  # [B] the number of each sequence's first chunk
    seconds: Array  # the number of the chunk after each cut
    n_rows: int  # the most frames in a group
    is_even: bool  # whether the threads have about as many frames each


def plan(lengths: Array, n_frames: int, n_threads: int, group: int, may_cut: bool) -> Plan:
    """Divide sequences among threads, which each run `group` chunks at a time.

    `lengths` is `[B]`, and `n_frames` is the padded length. With `may_cut`, sequences are cut if
    there are too few to fill every thread's group.
    """
    return _plan(
        lengths.astype(np.int64, copy=False).tobytes(), n_frames, n_threads, group, may_cut
    )


@lru_cache(maxsize=16)  # EM asks for the same plans in every iteration
def _plan(packed_lengths: bytes, n_frames: int, n_threads: int, group: int, may_cut: bool) -> Plan:
    lengths = np.frombuffer(packed_lengths, np.int64)
    total = max(1, int(lengths.sum()))
    span = max(MIN_SPAN, total // (n_threads * group)) if may_cut else total
    margin = max(MIN_MARGIN, span // SPAN_PER_MARGIN // BLOCK * BLOCK)
    counts = np.maximum(1, (lengths + span // 2) // span)
    firsts, sequence = counts.cumsum() - counts, np.arange(len(lengths)).repeat(counts)
    number, length, count = np.arange(len(sequence)), lengths[sequence], counts[sequence]
    part = number - firsts[sequence]
    low, high = ((part + i) * length // count // BLOCK * BLOCK for i in (0, 1))
    high = np.where(part + 1 == count, length, high)
    begin = np.maximum(low - margin, 0)
    size = np.minimum(high + margin, length) - begin
    row = size.cumsum() - size + STAGGER * number
    fields = number, sequence, begin, size, low - begin, high - begin, row
    chunks = np.stack(fields, 1).view(CHUNK)[:, 0]
    middles = (size.cumsum() - size // 2 - 1) * n_threads // max(1, size.sum())
    starts = np.append(sequence * n_frames + low, len(lengths) * n_frames).tolist()
    shares = []
    for first, end in pairwise([0, *middles.searchsorted(range(1, n_threads)), len(chunks)]):
        own = chunks[first:end]
        own["row"] -= own["row"][::group].repeat(group)[: len(own)]
        begins = own["sequence"] * n_frames + own["begin"]
        needed = begins.min(initial=starts[first]), (begins + own["size"]).max(initial=starts[end])
        shares.append(Share(own, (starts[first], starts[end]), (int(needed[0]), int(needed[1]))))
    is_even = max(share.chunks["size"].sum() for share in shares) * n_threads <= 1.25 * size.sum()
    n_rows = int((chunks["row"] + size).max(initial=0))
    return Plan(shares, firsts, number[part > 0], n_rows, bool(is_even))


def are_joined(chunks: Plan, edges: Array, logs: bool) -> bool:
    """Return whether the two chunks at every cut agree there, to within rounding error.

    `edges` `[C, 2, 2, P]` has each chunk's alphas and betas at its low and at its high cut. They
    are probabilities in any scale, or with `logs` log weights that are already normalised.
    """
    return _agree(edges, chunks.seconds, logs, float(ROUNDING * np.finfo(edges.dtype).eps))


@noalloc_kernel
def _agree(edges: Array, seconds: Array, logs: bool, tolerance: float) -> bool:
    for chunk in seconds:
        for kind in range(2):
            left, right = edges[chunk - 1, 1, kind], edges[chunk, 0, kind]
            left_sum = right_sum = 1.0 if logs else 0.0
            for i in range(0 if logs else len(left)):
                left_sum, right_sum = left_sum + left[i], right_sum + right[i]
            for i in range(len(left)):
                a, b = left[i] / left_sum, right[i] / right_sum
                if not (a == b or abs(a - b) <= tolerance * (min(abs(a), abs(b)) + logs)):
                    return False
    return True

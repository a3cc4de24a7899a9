"""The division of sequences into chunks that run at once, and the test that they join exactly.

A chunk's recursions run from flat weights through a margin of its neighbours' frames, in which most
chains forget how they began. Both chunks at a cut then have the alphas and betas there. If these
agree at every cut, they are those of the whole sequence, by induction from its two true ends. If
not, as for a periodic or very sticky chain, the caller runs the sequences uncut. A trial on the
frames around one cut usually finds that out first, at a small part of the cost.

The transfer matrices of `ops/triton/dense.py` need no such test, but take S times the arithmetic
for S states, which a few cores cannot repay.
"""

from dataclasses import dataclass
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
TRIAL_SHARE = 1 / 16  # of the frames; a longer trial is not worth making
N_UNCUT = 15  # E-steps that keep sequences whole, after one whose chunks did not join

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
    trial: "Plan | None" = None  # two short chunks that meet at the first cut


@dataclass
class History:
    """How chunks have fared on some data, which EM remembers from one E-step to the next."""

    has_joined: bool = False  # last time, so that no trial is needed
    n_uncut: int = 0  # further runs that are to keep the sequences whole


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
    counts = np.maximum(1, (lengths + span // 2) // span)  # of chunks in each sequence
    firsts, sequence = counts.cumsum() - counts, np.arange(len(lengths)).repeat(counts)
    part = np.arange(len(sequence)) - firsts[sequence]
    length, count = lengths[sequence], counts[sequence]
    low, high = ((part + i) * length // count // BLOCK * BLOCK for i in (0, 1))
    chunks = _chunks(sequence, low, np.where(part + 1 == count, length, high), length, margin)
    starts = np.append(sequence * n_frames + low, len(lengths) * n_frames)
    shares = _shares(chunks, starts, n_frames, n_threads, group)
    seconds, trial = np.flatnonzero(part), None
    if len(seconds) and 2 * (BLOCK + 2 * margin) <= TRIAL_SHARE * total:
        cut = seconds[0]
        trial = _trial(sequence[cut], low[cut], length[cut], margin, n_frames, group)
    busiest = max(share.chunks["size"].sum() for share in shares)
    is_even = bool(busiest * n_threads <= 1.25 * chunks["size"].sum())
    return Plan(shares, firsts, seconds, _n_rows(chunks), is_even, trial)


def _trial(sequence: int, cut: int, length: int, margin: int, n_frames: int, group: int) -> Plan:
    """Return the plan of two chunks of one BLOCK each, on either side of frame `cut`."""
    ends = cut + BLOCK * np.arange(-1, 2)
    chunks = _chunks(np.full(2, sequence), ends[:2], ends[1:], length, margin)
    shares = _shares(chunks, sequence * n_frames + ends, n_frames, 1, group)
    return Plan(shares, np.array([0]), np.array([1]), _n_rows(chunks), True)


def _chunks(sequence: Array, low: Array, high: Array, length: Array | int, margin: int) -> Array:
    """Return the `CHUNK` records of frames `low` to `high` in sequences of the given `length`."""
    number, begin = np.arange(len(sequence)), np.maximum(low - margin, 0)
    size = np.minimum(high + margin, length) - begin
    row = size.cumsum() - size + STAGGER * number
    fields = number, sequence, begin, size, low - begin, high - begin, row
    return np.stack(fields, 1).view(CHUNK)[:, 0]


def _shares(chunks: Array, starts: Array, n_frames: int, n_threads: int, group: int) -> list[Share]:
    """Divide C chunks among up to `n_threads`, and number each group's rows from 0, in place.

    Chunk c owns the padded batch's frames from `starts[c]` to `starts[c + 1]`.
    """
    size, shares = chunks["size"], []
    threads = (size.cumsum() - size // 2 - 1) * n_threads // max(1, size.sum())  # by middle frame
    for first, end in pairwise([0, *np.diff(threads.clip(0)).nonzero()[0] + 1, len(chunks)]):
        own, owned = chunks[first:end], (int(starts[first]), int(starts[end]))
        own["row"] -= own["row"][::group].repeat(group)[: len(own)]
        begins = own["sequence"] * n_frames + own["begin"]
        needed = begins.min(initial=owned[0]), (begins + own["size"]).max(initial=owned[1])
        shares.append(Share(own, owned, (int(needed[0]), int(needed[1]))))
    return shares


def _n_rows(chunks: Array) -> int:
    return int((chunks["row"] + chunks["size"]).max(initial=0))


def are_joined(plan: Plan, edges: Array, logs: bool) -> bool:
    """Return whether the two chunks at every cut agree there, to within rounding error.

    `edges` `[C, 2, 2, P]` has each chunk's alphas and betas at its low and at its high cut. They
    are probabilities in any scale, or with `logs` log weights that are already normalised.
    """
    return _agree(edges, plan.seconds, logs, float(ROUNDING * np.finfo(edges.dtype).eps))


@noalloc_kernel
def _agree(edges: Array, seconds: Array, logs: bool, tolerance: float) -> bool:
    for chunk in seconds:
        for kind in range(2):
            left, right = edges[chunk - 1, 1, kind], edges[chunk, 0, kind]
            left_sum = right_sum = 1.0 if logs else 0.0
            if not logs:
                for i in range(len(left)):
                    left_sum, right_sum = left_sum + left[i], right_sum + right[i]
            for i in range(len(left)):
                a, b = left[i] / left_sum, right[i] / right_sum
                if not (a == b or abs(a - b) <= tolerance * (min(abs(a), abs(b)) + logs)):
                    return False
    return True

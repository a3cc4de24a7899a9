"""What recognition and alignment return, and how a path through a graph becomes words."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from seqmodels.data.utterance import Segment
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.graphs.lexicon_expansion import UNKNOWN
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import BestPath

CUT_OFF = "the file is cut off"  # the problem of a "truncated" transcript


class Alignment(NamedTuple):
    """The arcs that a clip took, frame by frame."""

    labels: np.ndarray  # [T]
    columns: np.ndarray  # [T]
    score: float
    confidences: Iterable[float] | None = None  # one for each word

    @classmethod
    def along(
        cls,
        graph: Graph,
        arcs: np.ndarray,
        score: float,
        confidences: Iterable[float] | None = None,
    ) -> Alignment:
        return cls(graph.label[arcs], graph.column[arcs], score, confidences)

    @classmethod
    def of_batch(
        cls, best: BestPath, graphs: Sequence[Graph], lengths: Tensor
    ) -> list[Alignment | None]:
        """Each sequence's, or None where it has no path."""
        rows = zip(
            graphs, best.arcs.cpu().numpy(), lengths.tolist(), best.score.tolist(), strict=True
        )
        return [
            cls.along(graph, arcs[:length], score) if length and score > -np.inf else None
            for graph, arcs, length, score in rows
        ]


@dataclass(frozen=True)
class Flag:
    """A stretch, in seconds, where a transcript and its recording disagree.

    `kind` is "not_spoken" (the `text` was left out there), "not_typed" (speech that the transcript
    lacks) or "doubtful" (the `text` was placed there, but sounds like something else).
    """

    kind: str
    start: float
    end: float
    text: str = ""


Span = TypeVar("Span", Segment, Flag)


@dataclass(frozen=True)
class Transcript:
    """Timed words and their units. Silence is left out.

    `status` is "ok", "mismatch" (aligned, but probably to the wrong words), "truncated" (from what
    is left of a cut-off file), or why there is no result; `problem` then says more. `score` is the
    path's log score in recognition, and in alignment how far it falls below the best state, in nats
    per frame.

    An alignment also has the words as they were `typed`, the `turns` of the speakers that its text
    names, the `channels` that those were heard on, and `flags`.
    """

    words: tuple[Segment, ...] = ()
    phones: tuple[Segment, ...] = ()
    duration: float = 0.0
    score: float = -np.inf
    status: str = "ok"
    problem: str = ""
    alternatives: tuple[Transcript, ...] = ()  # the rest of an n-best list
    typed: tuple[Segment, ...] = ()
    turns: tuple[Segment, ...] = ()
    channels: tuple[tuple[str, int], ...] = ()
    flags: tuple[Flag, ...] = ()

    @property
    def tokens(self) -> tuple[str, ...]:
        """The words, without those that the garbage model took in recognition."""
        return tuple(word.text for word in self.words if word.text != UNKNOWN)

    @property
    def text(self) -> str:
        return " ".join(self.tokens)

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "mismatch", "truncated")

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{html.escape(word.text)}</td><td>{word.start:.2f}</td><td>{word.end:.2f}</td>"
            f"<td>{'' if word.confidence is None else f'{word.confidence:.2f}'}</td></tr>"
            for word in self.words
        )
        header = "".join(f"<th>{name}</th>" for name in ("word", "start", "end", "confidence"))
        caption = html.escape(self.problem or self.status)
        return f"<table><caption>{caption}</caption><tr>{header}</tr>{rows}</table>"


def bad_fit(score: float, min_fit: float) -> str:
    """The problem of a transcript whose score makes it a "mismatch"."""
    return f"the transcript fits badly ({score:.1f} < {min_fit:.1f})"


def word_spans(labels: np.ndarray, topology: Topology) -> list[tuple[int, int, int]]:
    """(word, first frame, end frame) for each word on a path."""
    units, words, begins = topology.read_labels(labels)
    breaks = np.append(np.flatnonzero(begins | ((units != NONE) & (units < GARBAGE))), len(labels))
    firsts = np.flatnonzero(begins)
    ends = breaks[np.searchsorted(breaks, firsts, "right")]
    return list(zip(words[words != NONE].tolist(), firsts.tolist(), ends.tolist(), strict=True))


def unit_spans(labels: np.ndarray, topology: Topology) -> list[tuple[int, int, int]]:
    """(unit, first frame, end frame) for each unit on a path, silences included."""
    units = topology.read_labels(labels)[0]
    edges = [*np.flatnonzero(units != NONE).tolist(), len(units)]
    return [(int(units[first]), first, end) for first, end in pairwise(edges)]


def read_path(
    path: Alignment,
    topology: Topology,
    words: Sequence[str],
    hop: float,
    offset: float,
    duration: float,
) -> Transcript:
    def segment(text: str, first: int, end: int, confidence: float | None = None) -> Segment:
        start, stop = (
            min(max(round(offset + hop * frame, 6), 0.0), duration) for frame in (first, end)
        )
        return Segment(text, start, stop, confidence)

    spans = word_spans(path.labels, topology)
    confidences = [None] * len(spans) if path.confidences is None else map(float, path.confidences)
    return Transcript(
        tuple(
            segment(words[word], first, end, confidence)
            for (word, first, end), confidence in zip(spans, confidences, strict=True)
        ),
        tuple(
            segment(topology.units[unit], first, end)
            for unit, first, end in unit_spans(path.labels, topology)
            if unit >= GARBAGE
        ),
        duration,
        path.score,
    )

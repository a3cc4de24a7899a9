"""The results of recognition and alignment, and the conversion of a path into timed words."""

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

TRUNCATED_MESSAGE = "the file is cut off"  # the problem of a "truncated" transcript


class Alignment(NamedTuple):
    """One clip's path through a graph, with one arc for each frame.

    Attributes:
        labels: Each arc's label `[T]`, which `Topology.read_labels` decodes into phones and words.
        columns: Each arc's score column (pdf-id), `[T]`.
        score: The path's log score.
        confidences: The confidence of each word on the path, if those were computed.
    """

    labels: np.ndarray  # [T]
    columns: np.ndarray  # [T]
    score: float
    confidences: Iterable[float] | None = None

    @classmethod
    def along(
        cls,
        graph: Graph,
        arcs: np.ndarray,
        score: float,
        confidences: Iterable[float] | None = None,
    ) -> "Alignment":
        """Build the alignment that follows the given arc indices `[T]` of a graph."""
        return cls(graph.label[arcs], graph.column[arcs], score, confidences)

    @classmethod
    def of_batch(
        cls, best: BestPath, graphs: Sequence[Graph], lengths: Tensor
    ) -> "list[Alignment | None]":
        """Convert a batch's Viterbi result to alignments; a sequence with no path gets None."""
        paths, scores = best.arcs.cpu().numpy(), best.score.tolist()
        rows = zip(graphs, paths, lengths.tolist(), scores, strict=True)
        return [
            cls.along(graph, arcs[:length], score) if length and score > -np.inf else None
            for graph, arcs, length, score in rows
        ]


Paths = list[list[list[Alignment]]]  # indexed by setting of the weights, clip and rank (best first)


@dataclass(frozen=True)
class Flag:
    """A time span in which a transcript and its recording disagree.

    Attributes:
        kind: "not_spoken" if `text` is in the transcript but was not found in the audio,
            "not_typed" for speech that the transcript lacks, or "doubtful" if `text` was aligned
            here but fits badly.
        start: The start of the span, in seconds.
        end: The end of the span, in seconds.
        text: The transcript's words that are concerned, if any.
    """

    kind: str
    start: float
    end: float
    text: str = ""


Span = TypeVar("Span", Segment, Flag)


@dataclass(frozen=True)
class Transcript:
    """The result of recognising or aligning one clip: timed words and phones, without silence.

    Attributes:
        words: A `Segment` for each word, with its text, times in seconds and any confidence. Speech
            that the garbage model matched in recognition appears as `<unk>`.
        phones: A `Segment` for each of the model's units, which may be phones, letters or words.
        duration: The length of the clip, in seconds.
        score: In recognition, the path's log score. In alignment, the path's frame score minus the
            best state's, in nats per frame over the worst 50 frames; 0 is a perfect fit.
        status: "ok", "mismatch" (aligned, but probably to the wrong words), "truncated" (the file
            is cut off, and the rest was used), or the reason for a failure. `Recogniser` lists them
            all.
        problem: A sentence that explains the status, or an empty string.
        alternatives: The other entries of an n-best list, best first.
        typed: In alignment only, the words as they were written, before text normalisation.
        turns: In alignment only, the turns of the speakers that the text names.
        channels: In alignment only, pairs of a speaker and the audio channel that they were found
            on.
        flags: In alignment only, the spans in which the text and the audio disagree.
    """

    words: tuple[Segment, ...] = ()
    phones: tuple[Segment, ...] = ()
    duration: float = 0.0
    score: float = -np.inf
    status: str = "ok"
    problem: str = ""
    alternatives: "tuple[Transcript, ...]" = ()
    typed: tuple[Segment, ...] = ()
    turns: tuple[Segment, ...] = ()
    channels: tuple[tuple[str, int], ...] = ()
    flags: tuple[Flag, ...] = ()

    @property
    def tokens(self) -> tuple[str, ...]:
        """The words as a tuple of strings, without `<unk>` (speech that matched no known word)."""
        return tuple(word.text for word in self.words if word.text != UNKNOWN)

    @property
    def text(self) -> str:
        """The words joined by spaces, without `<unk>` (speech that matched no known word)."""
        return " ".join(self.tokens)

    @property
    def failed(self) -> bool:
        """Whether the clip could not be decoded, so that there is no result."""
        return self.status not in ("ok", "mismatch", "no_match", "truncated")

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{html.escape(word.text)}</td><td>{word.start:.2f}</td><td>{word.end:.2f}</td>"
            f"<td>{'' if word.confidence is None else f'{word.confidence:.2f}'}</td></tr>"
            for word in self.words
        )
        header = "".join(f"<th>{name}</th>" for name in ("word", "start", "end", "confidence"))
        caption = html.escape(self.problem or self.status)
        return f"<table><caption>{caption}</caption><tr>{header}</tr>{rows}</table>"


def mismatch_message(score: float, min_fit: float) -> str:
    """Return the message for an alignment whose score is below the threshold `min_fit`."""
    return f"the transcript fits badly ({score:.1f} < {min_fit:.1f})"


def word_spans(labels: np.ndarray, topology: Topology) -> list[tuple[int, int, int]]:
    """Return (word id, first frame, exclusive end frame) for each word in a path's labels `[T]`."""
    units, words, begins = topology.read_labels(labels)
    breaks = np.append(np.flatnonzero(begins | ((units != NONE) & (units < GARBAGE))), len(labels))
    firsts = np.flatnonzero(begins)
    ends = breaks[np.searchsorted(breaks, firsts, "right")]
    return list(zip(words[words != NONE].tolist(), firsts.tolist(), ends.tolist(), strict=True))


def unit_spans(labels: np.ndarray, topology: Topology) -> list[tuple[int, int, int]]:
    """Return (unit id, first frame, exclusive end frame) for each phone or silence on a path.

    `labels` `[T]` are the path's arc labels. Units may also be letters or whole words.
    """
    units = topology.read_labels(labels)[0]
    edges = [*np.flatnonzero(units != NONE).tolist(), len(units)]
    return [(int(units[first]), first, end) for first, end in pairwise(edges)]


def path_to_transcript(
    path: Alignment,
    topology: Topology,
    words: Sequence[str],
    hop: float,
    offset: float,
    duration: float,
) -> Transcript:
    """Convert a path to a `Transcript` with word and phone times in seconds.

    The path's word ids index `words`. Frame `t` starts at `offset + hop * t`, and times are clamped
    to the clip's `duration`.
    """

    def seconds(frame: int) -> float:
        return min(max(round(offset + hop * frame, 6), 0.0), duration)

    spans = word_spans(path.labels, topology)
    confidences = [None] * len(spans) if path.confidences is None else map(float, path.confidences)
    timed_words = tuple(
        Segment(words[word], seconds(first), seconds(end), confidence)
        for (word, first, end), confidence in zip(spans, confidences, strict=True)
    )
    phones = tuple(
        Segment(topology.units[unit], seconds(first), seconds(end))
        for unit, first, end in unit_spans(path.labels, topology)
        if unit >= GARBAGE
    )
    return Transcript(timed_words, phones, duration, path.score)

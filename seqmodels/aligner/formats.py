"""The tiers of an alignment, and their writers for Praat, ELAN, JSON and CSV."""

import json
import mimetypes
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from seqmodels.base.files import write_atomically
from seqmodels.data.text.writers import write_csv, write_textgrid
from seqmodels.data.utterance import Segment

NOTE = "note"  # the tier that says that a machine transcribed the words
POINT_MILLISECONDS = 20  # the length of a point in ELAN, which has only intervals
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Tier(NamedTuple):
    """A named row of labels in time order, timed from the start of the recording.

    Attributes:
        name: A name that is unique in its file.
        segments: The labels. Those of aligned words and phones have confidences.
        has_points: Whether the labels are instants, whose `start` and `end` are equal.
        parent: For a tier of phones, the name of the tier of their words.
        speaker: The speaker's name, if the tier is one speaker's.
    """

    name: str
    segments: Sequence[Segment]
    has_points: bool = False
    parent: str | None = None
    speaker: str | None = None

    @property
    def confidence_name(self) -> str:
        """The name of this tier's confidences, in a format that needs a second tier for them."""
        return f"{self.name} confidence"

    @property
    def has_confidences(self) -> bool:
        return any(segment.confidence is not None for segment in self.segments)


class Annotation(NamedTuple):
    """The content of one output file.

    Attributes:
        path: Where the file belongs. Its suffix gives the format.
        audio: The recording.
        duration: The time at which the tiers end, in seconds.
        tiers: The tiers, from top to bottom.
        transcribed_by: The machine that made the transcript, or None if the user gave it.
        confidence_tiers: Whether a TextGrid gets tiers of confidences. Other formats always do.
    """

    path: Path
    audio: Path
    duration: float
    tiers: Sequence[Tier]
    transcribed_by: str | None = None
    confidence_tiers: bool = False

    def write(self, path: Path) -> None:
        """Write the file at `path`, which is `self.path` or a temporary copy of it."""
        _WRITERS[self.path.suffix](self, path)


def machine_notice(transcribed_by: str) -> str:
    """Return the sentence that marks a machine's transcript in a format that has no such field."""
    return f"Transcribed by {transcribed_by}; no person has checked the words"


def round_confidence(confidence: float | None) -> float | None:
    return None if confidence is None else round(confidence, 3)


def _with_notice(annotation: Annotation) -> Iterator[Tier]:
    yield from annotation.tiers
    if annotation.transcribed_by:
        notice = Segment(machine_notice(annotation.transcribed_by), 0.0, annotation.duration)
        yield Tier(NOTE, [notice])


def _write_textgrid(annotation: Annotation, path: Path) -> None:
    tiers = {}
    for tier in _with_notice(annotation):
        tiers[tier.name] = tier.segments
        if annotation.confidence_tiers and tier.has_confidences:
            labels = [Segment(f"{s.confidence:.3f}", s.start, s.end) for s in tier.segments]
            tiers[tier.confidence_name] = labels
    points = {tier.name for tier in annotation.tiers if tier.has_points}
    write_textgrid(path, annotation.duration, tiers, points)


def _write_elan(annotation: Annotation, path: Path) -> None:
    """Write an ELAN file, in which phones depend on words and confidences on what they rate."""
    from pympi.Elan import Eaf

    document = Eaf(author="seqmodels")
    document.remove_tier("default")
    document.remove_property()
    document.add_linguistic_type("included", "Included_In")
    document.add_linguistic_type("confidence", "Symbolic_Association", timealignable=False)
    _link_recording(document, annotation)
    for tier in _with_notice(annotation):
        name, parent, speaker = (_xml_text(t) for t in (tier.name, tier.parent, tier.speaker))
        document.add_tier(name, "included" if parent else "default-lt", parent, part=speaker)
        for segment, span in zip(tier.segments, _milliseconds(tier), strict=True):
            document.add_annotation(name, *span, _xml_text(segment.text))
        if tier.has_confidences:
            child = _xml_text(tier.confidence_name)
            document.add_tier(child, "confidence", name, part=speaker)
            # `add_ref_annotation` searches the parent tier, and takes minutes for an hour's phones.
            for rated, segment in zip(document.tiers[name][0], tier.segments, strict=True):
                reference = rated, f"{segment.confidence:.3f}", None, None
                document.tiers[child][1][document.generate_annotation_id()] = reference
    document.add_property("lastUsedAnnotationId", document.maxaid)
    with write_atomically(path) as temporary:
        document.to_file(temporary)


def _link_recording(document: Any, annotation: Annotation) -> None:
    """Link an ELAN document to its recording, and date it so that a second run writes the same."""
    audio, relative = annotation.audio.absolute(), None
    with suppress(ValueError):  # on Windows, no relative path leads to another drive
        relative = quote(
            os.fsencode(Path(os.path.relpath(audio, annotation.path.parent)).as_posix())
        )
        relative = relative if relative.startswith("../") else f"./{relative}"
    kind = mimetypes.MimeTypes().guess_type(audio.name)[0] or "audio/*"
    document.add_linked_file(audio.as_uri(), relative, kind)
    recorded = datetime.fromtimestamp(audio.stat().st_mtime, UTC)
    document.adocument["DATE"] = recorded.isoformat(timespec="seconds")


def _milliseconds(tier: Tier) -> Iterator[tuple[int, int]]:
    """Yield each label's times in whole milliseconds, with no overlap and no zero length."""
    reached = 0
    for segment, following in pairwise([*tier.segments, None]):
        assert segment is not None
        start, end = max(round(1000 * segment.start), reached), round(1000 * segment.end)
        if tier.has_points:
            end += POINT_MILLISECONDS
            end = min(end, round(1000 * following.start)) if following else end
        yield start, (reached := max(end, start + 1))


def _xml_text(text: str | None) -> str | None:
    """Write the characters that XML forbids, such as a form feed, as escapes like `\\x0c`."""
    return text and _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], text)


def _write_json(annotation: Annotation, path: Path) -> None:
    def fields(segment: Segment, is_point: bool) -> dict[str, object]:
        start, end = round(segment.start, 6), round(segment.end, 6)
        found: dict[str, object] = {"text": segment.text}
        found |= {"time": start} if is_point else {"start": start, "end": end}
        if segment.confidence is not None:
            found["confidence"] = round_confidence(segment.confidence)
        return found

    content = {
        "audio": str(annotation.audio),
        "duration": round(annotation.duration, 6),
        "transcribed_by": annotation.transcribed_by,
        "tiers": {t.name: [fields(s, t.has_points) for s in t.segments] for t in annotation.tiers},
    }
    with write_atomically(path) as temporary:
        text = json.dumps(content, ensure_ascii=False, indent=1)
        temporary.write_text(f"{text}\n", "utf-8", "backslashreplace")


def _write_table(annotation: Annotation, path: Path) -> None:
    rows = (
        (tier.name, s.text, round(s.start, 6), round(s.end, 6), round_confidence(s.confidence))
        for tier in annotation.tiers
        for s in tier.segments
    )
    write_marked_csv(
        path, ("tier", "label", "start", "end", "confidence"), rows, annotation.transcribed_by
    )


def write_marked_csv(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    transcribed_by: str | None,
) -> None:
    """Write a CSV file, with a last column `transcribed_by` if a machine made the transcript."""
    if transcribed_by:
        header, rows = (*header, "transcribed_by"), ((*row, transcribed_by) for row in rows)
    write_csv(path, header, rows)


_WRITERS = {
    ".TextGrid": _write_textgrid,
    ".eaf": _write_elan,
    ".json": _write_json,
    ".csv": _write_table,
}

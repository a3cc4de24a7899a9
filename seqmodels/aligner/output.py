"""The folder of annotations, CTM files and tables that `seqmodels align` writes.

Times count from the start of the recording, except in `words.ctm` and `phones.ctm`, where they
count from the start of the utterance as `ctm.segments` gives it.
"""

import logging
import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seqmodels.aligner.confidence import utterance_confidence
from seqmodels.aligner.formats import (
    Annotation,
    Tier,
    machine_notice,
    round_confidence,
    write_marked_csv,
)
from seqmodels.aligner.input_tiers import excerpt, read_input_tiers, with_input_tiers
from seqmodels.aligner.report import write_report
from seqmodels.aligner.text_normalisation import is_marker
from seqmodels.base.errors import FileError, format_list
from seqmodels.base.files import write_atomically
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora.aligner_files import (
    COLUMNS,
    CTMS,
    FLAGS,
    GUESSED,
    PHONES,
    RECORDINGS,
    REPORT,
    SUFFIXES,
    TABLE,
    TRANSCRIPTS,
    annotation_name,
    is_aligner_table,
)
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.corpora.paths import fold_name
from seqmodels.data.corpora.recording_names import recording_names
from seqmodels.data.text.writers import write_ctm
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Flag, Span, Transcript
from seqmodels.graphs.lexicon import Lexicon

log = logging.getLogger(__name__)

SEGMENTS = "ctm.segments"  # a file called `segments` would change a Kaldi directory
TIERS = ("words", "phones")
ALREADY_EXISTS = "exists already and would be lost; choose another OUT_DIR"
UNKNOWN_SPEAKER = "unknown"
SHORTEST_FLAG = 0.02  # seconds; a TextGrid interval cannot have zero length
NO_TRANSCRIPT = "no_transcript"  # the status of a recording or row that the corpus left out

Writer = Callable[[Path], None]


class Style(NamedTuple):
    """The options for the aligner's output.

    Attributes:
        as_typed: Whether to show words as written in the transcript instead of normalised.
        flags: Whether to add a tier that marks mismatches between transcript and audio.
        file_format: The format of the files of tiers: "textgrid", "eaf", "json" or "csv".
        confidences: Whether to add tiers of confidences to TextGrids.
        transcribed_by: The machine that made the transcripts, or None if the user gave them.
    """

    as_typed: bool = False
    flags: bool = False
    file_format: str = "textgrid"
    confidences: bool = False
    transcribed_by: str | None = None

    @property
    def suffix(self) -> str:
        return SUFFIXES[self.file_format]


class Row(NamedTuple):
    """An utterance's row in `alignment.csv`. `file` has its tiers, if it was aligned."""

    id: str
    audio: Path | None
    status: str
    score: float | None
    problem: str
    confidence: float | None = None
    file: str | None = None


class Turn(NamedTuple):
    """One speaker's consecutive words within an utterance, timed from the recording's start.

    `words` are normalised, and `typed` are the transcript's tokens as written.
    """

    utterance: Utterance
    speaker: str | None
    channel: int | None
    words: list[Segment]
    typed: list[Segment]
    phones: list[Segment]


def check_not_written(out: Path, style: Style, utterances: Sequence[Utterance] = ()) -> None:
    """Raise `FileError` if aligning `utterances` into the folder `out` would overwrite a file.

    An interrupted alignment's files are allowed, since `write_alignments` completes them.
    """
    if out.exists() and not out.is_dir():
        raise FileError(out, "is a file; give a folder as OUT_DIR")
    names = [TABLE]
    if not is_aligner_table(out / PHONES):
        names += [PHONES, FLAGS, REPORT, *CTMS]
        names += [annotation_name(utterance.id, style.suffix) for utterance in utterances]
        names += [f"{TRANSCRIPTS}/{u.id}.txt" for u in utterances if style.transcribed_by]
        counts, own = (
            Counter(u.audio for u in utterances),
            recording_names(u.audio for u in utterances),
        )
        names += [f"{RECORDINGS}/{own[a]}{style.suffix}" for a, n in counts.items() if n > 1]
    for name in names:
        if os.path.exists(out / name):
            raise FileError(out / name, ALREADY_EXISTS)


def write_alignments(
    out: Path,
    utterances: list[Utterance],
    found: list[Transcript],
    guessed: Lexicon,
    style: Style,
    skipped: Sequence[Skipped] = (),
) -> None:
    """Write the files of tiers, CTM files, tables and report for a corpus's alignments into `out`.

    `alignment.csv` is written last, to mark completion. An interrupted folder is completed, unless
    an existing file would have to change, which raises `FileError`.

    Args:
        out: The output folder.
        utterances: The utterances that were aligned.
        found: Each utterance's alignment.
        guessed: The pronunciations generated for words outside the lexicon, for `guessed.txt`.
        style: The options for the output.
        skipped: The recordings and rows that have no usable transcript, for `alignment.csv`.
    """
    aligned = [(u, r) for u, r in zip(utterances, found, strict=True) if not r.failed]
    turns = [(u, result, list(_turns(u, result))) for u, result in aligned]
    every = [turn for _, _, group in turns for turn in group]
    names, machine = recording_names(u.audio for u in utterances), style.transcribed_by
    comment = machine and machine_notice(machine)

    def table(header: Sequence[str], rows: Callable[[], Iterable[Sequence[object]]]) -> Writer:
        return lambda path: write_marked_csv(path, header, rows(), machine)

    # This table comes first, since it marks the files of an unfinished folder as our own.
    columns = (*COLUMNS[PHONES], "word_confidence", "confidence", "file")
    writers = {out / PHONES: table(columns, partial(_phone_rows, every, style))}
    counts = Counter(u.audio for u in utterances)
    writers |= {a.path: a.write for a in _annotations(out, turns, names, counts, style)}
    for tier in TIERS:
        rows = [(u.id, s) for u, result in aligned for s in _from_first_word(result, tier)]
        writers[out / f"{tier}.ctm"] = partial(write_ctm, rows=rows, comment=comment)
    if any(u.start or u.end for u, _ in aligned):
        writers[out / SEGMENTS] = partial(_write_segments, aligned, names)
    writers[out / "recordings.ctm"] = partial(_write_for_sclite, every, names, comment)
    writers[out / FLAGS] = table(COLUMNS[FLAGS], partial(_flag_rows, aligned))
    if guessed:
        writers[out / GUESSED] = partial(_write_lexicon, guessed)
    for utterance in utterances if machine else ():
        writers[out / TRANSCRIPTS / f"{utterance.id}.txt"] = partial(_write_transcript, utterance)
    ranking = _ranking(utterances, found, skipped, style)
    writers[out / REPORT] = lambda path: write_report(path, utterances, found, ranking, machine)
    _write_missing(writers)
    if early := [u.id for u, result in aligned if _lead(result)]:
        message = "Speech begins before the given start of %s, so CTM times count from those in %s"
        log.warning(message, format_list(early, 3), out / SEGMENTS)
    write_marked_csv(out / TABLE, Row._fields, ranking, machine)


def _annotations(
    out: Path,
    aligned: list[tuple[Utterance, Transcript, list[Turn]]],
    names: dict[Path, str],
    counts: Counter[Path],
    style: Style,
) -> Iterator[Annotation]:
    """Yield the file of each utterance, and of each recording with several utterances or speakers.

    `names` and `counts` give each recording's name, and its number of utterances.
    """

    def annotation(
        path: Path, audio: Path, end: float, tiers: list[Tier], flags: list[Flag], given: list[Tier]
    ) -> Annotation:
        tiers += [Tier("flags", _flag_tier(flags))] if style.flags else []
        tiers = with_input_tiers(tiers, given, has_note=bool(style.transcribed_by))
        end = max([end, *(tier.segments[-1].end for tier in given if tier.segments)])
        return Annotation(path, audio, end, tiers, style.transcribed_by, style.confidences)

    recordings = defaultdict(list)
    for utterance, result, turns in aligned:
        recordings[utterance.audio].append((utterance, result, turns))
    taken = {fold_name(str(out / annotation_name(u.id, style.suffix))) for u, _, _ in aligned}
    for audio, members in recordings.items():
        given, all_turns, all_flags = read_input_tiers(members[0][0]), [], []
        for utterance, result, turns in members:
            all_turns += turns
            all_flags += (flags := [_in_recording(flag, utterance) for flag in result.flags])
            start = utterance.start or 0.0
            path, end = out / annotation_name(utterance.id, style.suffix), start + result.duration
            own = given if counts[audio] == 1 else excerpt(given, start, end)
            yield annotation(path, audio, end, _word_and_phone_tiers(turns, style), flags, own)
        if counts[audio] > 1 or any(turn.speaker != turn.utterance.speaker for turn in all_turns):
            path = out / RECORDINGS / f"{names[audio]}{style.suffix}"
            while fold_name(str(path)) in taken:  # by an utterance whose id starts "recordings/"
                path = path.with_stem(f"{path.stem}-whole")
            tiers = _speaker_tiers(all_turns, style)
            yield annotation(path, audio, audio_info(audio).duration, tiers, all_flags, given)


def _ranking(
    utterances: list[Utterance], found: list[Transcript], skipped: Sequence[Skipped], style: Style
) -> list[Row]:
    """Return the rows of `alignment.csv`, beginning with those that most need checking.

    Utterances with no alignment come first, then those that are not "ok", and each group is in the
    order of rising confidence.
    """
    rows = []
    for u, result in zip(utterances, found, strict=True):
        row = Row(u.id, u.audio, result.status, None, result.problem)
        if not result.failed:
            file, confidence = annotation_name(u.id, style.suffix), utterance_confidence(result)
            row = row._replace(score=round(result.score, 3), confidence=confidence, file=file)
        rows.append(row)
    rows += [Row(error.id, error.audio, NO_TRANSCRIPT, None, str(error)) for error in skipped]
    rows.sort(key=lambda r: (bool(r.file), r.status == "ok", r.confidence or 0, r.score or 0))
    return [row._replace(confidence=round_confidence(row.confidence)) for row in rows]


def _lead(result: Transcript) -> float:
    """Return the seconds by which an utterance's first word precedes its given start, or 0."""
    return max([0.0, *(-segment.start for segment in (*result.words[:1], *result.phones[:1]))])


def _from_first_word(result: Transcript, tier: str) -> list[Segment]:
    """Return a tier timed from the utterance's start, or from its first word if that is earlier."""
    lead = _lead(result)
    return [_shifted(segment, lead) for segment in getattr(result, tier)]


def _write_segments(
    aligned: list[tuple[Utterance, Transcript]], names: dict[Path, str], path: Path
) -> None:
    """Write Kaldi's `id recording start end` lines, with times that cover the aligned words."""
    lines = []
    for utterance, result in aligned:
        given = utterance.start or 0.0
        start, end = max(0.0, given - _lead(result)), given + result.duration
        lines.append(f"{utterance.id} {names[utterance.audio]} {start:.3f} {end:.3f}\n")
    with write_atomically(path) as temporary:
        temporary.write_text("".join(sorted(lines)), encoding="utf-8")


def _in_recording(span: Span, utterance: Utterance) -> Span:
    """Shift a span's times so that they count from the recording's start, not the utterance's."""
    return _shifted(span, utterance.start or 0.0)


def _shifted(span: Span, seconds: float) -> Span:
    return replace(span, start=span.start + seconds, end=span.end + seconds) if seconds else span


def _turns(utterance: Utterance, result: Transcript) -> Iterator[Turn]:
    """Split an aligned utterance into speaker turns, at the transcript's labels such as "Ann:".

    Words before the first label belong to the utterance's own speaker.
    """
    starts = [turn.start for turn in result.turns]
    tiers = [_split_at_times(tier, starts) for tier in (result.words, result.typed, result.phones)]
    for name, *parts in zip([None, *(turn.text for turn in result.turns)], *tiers, strict=True):
        if parts[0]:
            words, typed, phones = ([_in_recording(s, utterance) for s in tier] for tier in parts)
            channel = dict(result.channels).get(name or "", utterance.channel)
            yield Turn(utterance, name or utterance.speaker, channel, words, typed, phones)


def _split_at_times(segments: Sequence[Segment], times: Sequence[float]) -> list[Sequence[Segment]]:
    """Split sorted segments into `len(times) + 1` groups, by where their starts fall in `times`."""
    edges = [0, *np.searchsorted([s.start for s in segments], times).tolist(), len(segments)]
    return [segments[first:end] for first, end in pairwise(edges)]


def _word_and_phone_tiers(
    turns: list[Turn], style: Style, prefix: str = "", speaker: str | None = None
) -> list[Tier]:
    """Return a tier of the turns' words and a tier of their phones, named after `prefix`."""
    words = [word for turn in turns for word in (turn.typed if style.as_typed else turn.words)]
    phones = [phone for turn in turns for phone in turn.phones]
    return [
        Tier(f"{prefix}words", words, speaker=speaker),
        Tier(f"{prefix}phones", phones, parent=f"{prefix}words", speaker=speaker),
    ]


def _speaker_tiers(turns: list[Turn], style: Style) -> list[Tier]:
    """Return a word tier and a phone tier for each speaker of a recording.

    A turn that overlaps the same speaker's previous turn goes into an additional pair of tiers.
    """
    groups: dict[str, list[Turn]] = defaultdict(list)
    for turn in sorted(turns, key=lambda turn: turn.words[0].start):
        name, number = (speaker := turn.speaker or UNKNOWN_SPEAKER), 1
        while groups[name] and groups[name][-1].words[-1].end > turn.words[0].start + 1e-6:
            name = f"{speaker} ({(number := number + 1)})"
        groups[name].append(turn)
    return [
        tier
        for name, group in groups.items()
        for tier in _word_and_phone_tiers(group, style, f"{name} - ", group[0].speaker)
    ]


def _flag_tier(flags: Sequence[Flag]) -> list[Segment]:
    """Convert transcript-error flags to TextGrid intervals, merging the flags that overlap."""
    tier: list[Segment] = []
    for flag in sorted(flags, key=lambda flag: flag.start):
        start = max(0.0, min(flag.start, flag.end - SHORTEST_FLAG))
        text = f"{flag.kind}: {flag.text}" if flag.text else flag.kind
        interval = Segment(text, start, max(flag.end, start + SHORTEST_FLAG))
        if tier and interval.start < tier[-1].end:
            last = tier.pop()
            interval = Segment(f"{last.text}; {text}", last.start, max(last.end, interval.end))
        tier.append(interval)
    return tier


def _write_for_sclite(
    turns: list[Turn], names: dict[Path, str], comment: str | None, path: Path
) -> None:
    """Write a CTM file for NIST's sclite: by recording, sorted, and without non-speech markers."""
    rows = [
        (names[turn.utterance.audio], 1 + (turn.channel or 0), word)
        for turn in turns
        for word in turn.words
        if not is_marker(word.text)
    ]
    rows.sort(key=lambda row: (row[0].encode(), str(row[1]), row[2].start))
    write_ctm(path, [(name, word) for name, _, word in rows], [row[1] for row in rows], comment)


def _phone_rows(turns: list[Turn], style: Style) -> Iterator[tuple]:
    """Yield one CSV row for each phone, with the columns of `phones.csv`."""
    for utterance, speaker, _, words, _, phones in turns:
        file = annotation_name(utterance.id, style.suffix)
        groups = _split_at_times(phones, [word.start for word in words[1:]])
        for word, group in zip(words, groups, strict=True):
            fields = utterance.id, utterance.audio, speaker, word.text
            word_times = round(word.start, 4), round(word.end, 4)
            for phone in group:
                start, end = round(phone.start, 4), round(phone.end, 4)
                times = start, end, round(end - start, 4)
                confidences = map(round_confidence, (word.confidence, phone.confidence))
                yield *fields, *word_times, phone.text, *times, *confidences, file


def _flag_rows(aligned: list[tuple[Utterance, Transcript]]) -> Iterator[tuple]:
    """Yield one CSV row for each flag, with the columns of `flags.csv`."""
    for utterance, result in aligned:
        for flag in (_in_recording(flag, utterance) for flag in result.flags):
            times = round(flag.start, 3), round(flag.end, 3)
            yield utterance.id, utterance.audio, flag.kind, *times, flag.text


def _write_transcript(utterance: Utterance, path: Path) -> None:
    with write_atomically(path) as temporary:
        temporary.write_text(f"{utterance.text}\n", encoding="utf-8")


def _write_lexicon(lexicon: Lexicon, path: Path) -> None:
    lines = (f"{word}\t{' '.join(units)}\n" for word in sorted(lexicon) for units in lexicon[word])
    with write_atomically(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")


def _write_missing(writers: dict[Path, Writer]) -> None:
    """Create the files that do not exist yet, given a function that writes each path.

    If an existing file differs from what would be written, raise `FileError` and write nothing.
    """
    present = set(filter(Path.exists, writers))
    for path in sorted(present):
        with tempfile.TemporaryDirectory() as scratch:
            writers[path](ours := Path(scratch, path.name))
            if not path.is_file() or path.read_bytes() != ours.read_bytes():
                raise FileError(path, ALREADY_EXISTS)
    for path, write in writers.items():
        if path not in present:
            write(path)

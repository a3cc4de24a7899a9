"""The TextGrid, CTM and CSV files that `seqmodels align` writes.

Times count from the start of the recording, except in `words.ctm` and `phones.ctm`, where they
count from the start of the utterance as `ctm.segments` gives it.
"""

import logging
import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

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
    TABLE,
    is_aligner_table,
)
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.corpora.paths import fold_name
from seqmodels.data.corpora.recording_names import recording_names
from seqmodels.data.text.writers import write_csv, write_ctm, write_textgrid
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
    """The options for the aligner's TextGrids.

    Attributes:
        as_typed: Whether to show words as written in the transcript instead of normalised.
        flags: Whether to add a tier that marks mismatches between transcript and audio.
    """

    as_typed: bool = False
    flags: bool = False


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

    def tiers(self, style: Style) -> dict[str, list[Segment]]:
        """Return this speaker turn's timed words and phones, as TextGrid tiers by name."""
        return {"words": self.typed if style.as_typed else self.words, "phones": self.phones}


def check_not_written(out: Path, utterances: Sequence[Utterance] = ()) -> None:
    """Raise `FileError` if aligning `utterances` into the folder `out` would overwrite a file.

    An interrupted alignment's files are allowed, since `write_alignments` completes them.
    """
    if out.exists() and not out.is_dir():
        raise FileError(out, "is a file; give a folder as OUT_DIR")
    names = [TABLE]
    if not is_aligner_table(out / PHONES):
        names += [PHONES, FLAGS, *CTMS]
        names += [f"{utterance.id}.TextGrid" for utterance in utterances]
        counts, own = (
            Counter(u.audio for u in utterances),
            recording_names(u.audio for u in utterances),
        )
        names += [f"{RECORDINGS}/{own[audio]}.TextGrid" for audio, n in counts.items() if n > 1]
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
    """Write the TextGrids, CTM files and CSV tables for a corpus's alignments into `out`.

    `alignment.csv` is written last, to mark completion. An interrupted folder is completed, unless
    an existing file would have to change, which raises `FileError`.

    Args:
        out: The output folder.
        utterances: The utterances that were aligned.
        found: Each utterance's alignment.
        guessed: The pronunciations generated for words outside the lexicon, for `guessed.txt`.
        style: The options for the TextGrids.
        skipped: The recordings and rows that have no usable transcript, for `alignment.csv`.
    """
    aligned = [(u, r) for u, r in zip(utterances, found, strict=True) if not r.failed]
    turns, writers = defaultdict[Path, list[Turn]](list), dict[Path, Writer]()
    flags = [(u, _in_recording(flag, u)) for u, result in aligned for flag in result.flags]
    for utterance, result in aligned:
        turns[utterance.audio] += (group := list(_turns(utterance, result)))
        tiers = {name: [s for t in group for s in t.tiers(style)[name]] for name in TIERS}
        if style.flags:
            tiers["flags"] = _flag_tier([_in_recording(flag, utterance) for flag in result.flags])
        length = (utterance.start or 0.0) + result.duration
        path = out / f"{utterance.id}.TextGrid"
        writers[path] = partial(write_textgrid, duration=length, tiers=tiers)
    names, counts = (
        recording_names(u.audio for u in utterances),
        Counter(u.audio for u in utterances),
    )
    for tier in TIERS:
        rows = [(u.id, s) for u, result in aligned for s in _from_first_word(result, tier)]
        writers[out / f"{tier}.ctm"] = partial(write_ctm, rows=rows)
    if any(u.start or u.end for u, _ in aligned):
        writers[out / SEGMENTS] = partial(_write_segments, aligned, names)

    taken = {fold_name(str(path)) for path in writers}
    for audio, group in turns.items():
        if counts[audio] > 1 or any(turn.speaker != turn.utterance.speaker for turn in group):
            tiers = _speaker_tiers(group, style)
            if style.flags:
                tiers["flags"] = _flag_tier([flag for u, flag in flags if u.audio == audio])
            path = out / RECORDINGS / f"{names[audio]}.TextGrid"
            while fold_name(str(path)) in taken:  # by an utterance whose id starts "recordings/"
                path = path.with_stem(f"{path.stem}-whole")
            length = audio_info(audio).duration
            writers[path] = partial(write_textgrid, duration=length, tiers=tiers)
    every = [turn for group in turns.values() for turn in group]
    writers[out / "recordings.ctm"] = partial(_write_for_sclite, every, names)
    # This table comes first, since it marks the TextGrids of an unfinished folder as our own.
    writers = {out / PHONES: lambda p: write_csv(p, COLUMNS[PHONES], _phone_rows(every)), **writers}
    cells = [(u.id, u.audio, f.kind, round(f.start, 3), round(f.end, 3), f.text) for u, f in flags]
    writers[out / FLAGS] = lambda path: write_csv(path, COLUMNS[FLAGS], cells)
    if guessed:
        writers[out / GUESSED] = partial(_write_lexicon, guessed)
    _write_missing(writers)
    if early := [u.id for u, result in aligned if _lead(result)]:
        message = "Speech begins before the given start of %s, so CTM times count from those in %s"
        log.warning(message, format_list(early, 3), out / SEGMENTS)
    summary = (
        (u.id, u.audio, r.status, "" if r.failed else round(r.score, 3), r.problem)
        for u, r in zip(utterances, found, strict=True)
    )
    left_out = [(error.id, error.audio, NO_TRANSCRIPT, "", error) for error in skipped]
    write_csv(out / TABLE, COLUMNS[TABLE], [*summary, *left_out])


def _lead(result: Transcript) -> float:
    """Return the seconds by which an utterance's first word precedes its given start, or 0."""
    return max([0.0, *(-segment.start for segment in (*result.words[:1], *result.phones[:1]))])


def _from_first_word(result: Transcript, tier: str) -> list[Segment]:
    """Return a tier timed from the utterance's start, or from its first word if that is earlier."""
    lead = _lead(result)
    return [replace(s, start=s.start + lead, end=s.end + lead) for s in getattr(result, tier)]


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
    shift = utterance.start or 0.0
    return replace(span, start=span.start + shift, end=span.end + shift)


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


def _speaker_tiers(turns: list[Turn], style: Style) -> dict[str, list[Segment]]:
    """Return a word tier and a phone tier for each speaker of a recording.

    A turn that overlaps the same speaker's previous turn goes into an additional pair of tiers.
    """
    tiers: dict[str, list[Segment]] = defaultdict(list)
    for turn in sorted(turns, key=lambda turn: turn.words[0].start):
        name, number = (speaker := turn.speaker or UNKNOWN_SPEAKER), 1
        while (words := tiers[f"{name} - words"]) and words[-1].end > turn.words[0].start + 1e-6:
            name = f"{speaker} ({(number := number + 1)})"
        for kind, segments in turn.tiers(style).items():
            tiers[f"{name} - {kind}"] += segments
    return tiers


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


def _write_for_sclite(turns: list[Turn], names: dict[Path, str], path: Path) -> None:
    """Write a CTM file for NIST's sclite: by recording, sorted, and without non-speech markers."""
    rows = [
        (names[turn.utterance.audio], 1 + (turn.channel or 0), word)
        for turn in turns
        for word in turn.words
        if not is_marker(word.text)
    ]
    rows.sort(key=lambda row: (row[0].encode(), str(row[1]), row[2].start))
    write_ctm(path, [(name, word) for name, _, word in rows], [row[1] for row in rows])


def _phone_rows(turns: list[Turn]) -> Iterator[tuple]:
    """Yield one CSV row for each phone, with the columns of `phones.csv`."""
    for utterance, speaker, _, words, _, phones in turns:
        groups = _split_at_times(phones, [word.start for word in words[1:]])
        for word, group in zip(words, groups, strict=True):
            fields = utterance.id, utterance.audio, speaker, word.text
            word_times = round(word.start, 4), round(word.end, 4)
            for phone in group:
                start, end = round(phone.start, 4), round(phone.end, 4)
                yield *fields, *word_times, phone.text, start, end, round(end - start, 4)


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

"""The files that `seqmodels align` writes. All times but an utterance's CTM's are a recording's."""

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
from seqmodels.base.errors import FileError
from seqmodels.base.files import write_atomically
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora.names import fold, safe_id
from seqmodels.data.text.writers import write_csv, write_ctm, write_textgrid
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Flag, Span, Transcript
from seqmodels.graphs.lexicon import Lexicon

TABLE = "alignment.csv"
IN_THE_WAY = "exists already and would be lost; choose another OUT_DIR"
NOBODY = "unknown"
SHORTEST_FLAG = 0.02  # seconds; an interval needs a length
PHONE_COLUMNS = (
    *("id", "audio", "speaker", "word", "word_start", "word_end"),
    *("phone", "start", "end", "duration"),
)

Writer = Callable[[Path], None]


class Style(NamedTuple):
    """Whether TextGrids show each word as it was typed, and have a tier of flags."""

    as_typed: bool = False
    flags: bool = False


class Turn(NamedTuple):
    """What one speaker says in a row, in one utterance."""

    utterance: Utterance
    speaker: str | None
    channel: int | None
    words: list[Segment]
    typed: list[Segment]
    phones: list[Segment]

    def tiers(self, style: Style) -> dict[str, list[Segment]]:
        return {"words": self.typed if style.as_typed else self.words, "phones": self.phones}


def check_free(out: Path) -> None:
    if (out / TABLE).exists():
        raise FileError(out / TABLE, IN_THE_WAY)


def write_all(
    out: Path,
    utterances: Sequence[Utterance],
    results: Sequence[Transcript],
    guessed: Lexicon,
    style: Style,
) -> None:
    """The table is written last. A folder without one is finished, if no file changes."""
    aligned = [
        (u, result) for u, result in zip(utterances, results, strict=True) if not result.failed
    ]
    turns, writers = defaultdict[Path, list[Turn]](list), dict[Path, Writer]()
    flags = [(u, _later(flag, u)) for u, result in aligned for flag in result.flags]
    for utterance, result in aligned:
        turns[utterance.audio] += (own := list(_turns(utterance, result)))
        tiers = {
            name: [s for t in own for s in t.tiers(style)[name]] for name in ("words", "phones")
        }
        if style.flags:
            tiers["flags"] = _flag_tier([_later(flag, utterance) for flag in result.flags])
        length = (utterance.start or 0.0) + result.duration
        writers[out / f"{utterance.id}.TextGrid"] = partial(
            write_textgrid, duration=length, tiers=tiers
        )
    for tier in ("words", "phones"):
        rows = [(u.id, segment) for u, result in aligned for segment in getattr(result, tier)]
        writers[out / f"{tier}.ctm"] = partial(write_ctm, rows=rows)

    names, counts = _names(utterances), Counter(utterance.audio for utterance in utterances)
    taken = {fold(str(path)) for path in writers}
    for audio, own in turns.items():
        if counts[audio] > 1 or any(turn.speaker != turn.utterance.speaker for turn in own):
            tiers = _speakers_tiers(own, style)
            if style.flags:
                tiers["flags"] = _flag_tier([flag for u, flag in flags if u.audio == audio])
            path = out / "recordings" / f"{names[audio]}.TextGrid"
            while fold(str(path)) in taken:  # by an utterance from a folder called "recordings"
                path = path.with_stem(f"{path.stem}-whole")
            writers[path] = partial(
                write_textgrid, duration=audio_info(audio).duration, tiers=tiers
            )
    every = [turn for own in turns.values() for turn in own]
    writers[out / "recordings.ctm"] = partial(_write_for_sclite, every, names)
    writers[out / "phones.csv"] = lambda path: write_csv(path, PHONE_COLUMNS, _phone_rows(every))
    writers[out / "flags.csv"] = lambda path: write_csv(
        path,
        ("id", "audio", "kind", "start", "end", "text"),
        ((u.id, u.audio, f.kind, round(f.start, 3), round(f.end, 3), f.text) for u, f in flags),
    )
    if guessed:
        writers[out / "guessed.txt"] = partial(_write_lexicon, guessed)
    _write_missing(writers)
    write_csv(
        out / TABLE,
        ("id", "audio", "status", "score", "problem"),
        (
            (u.id, u.audio, r.status, "" if r.failed else round(r.score, 3), r.problem)
            for u, r in zip(utterances, results, strict=True)
        ),
    )


def _later(span: Span, utterance: Utterance) -> Span:
    shift = utterance.start or 0.0
    return replace(span, start=span.start + shift, end=span.end + shift)


def _turns(utterance: Utterance, result: Transcript) -> Iterator[Turn]:
    """Before the first speaker that its text names, the utterance's own speaks."""
    starts = [turn.start for turn in result.turns]
    tiers = [_parted(tier, starts) for tier in (result.words, result.typed, result.phones)]
    for name, *own in zip([None, *(turn.text for turn in result.turns)], *tiers, strict=True):
        if own[0]:
            words, typed, phones = ([_later(s, utterance) for s in tier] for tier in own)
            channel = dict(result.channels).get(name or "", utterance.channel)
            yield Turn(utterance, name or utterance.speaker, channel, words, typed, phones)


def _parted(segments: Sequence[Segment], times: Sequence[float]) -> list[Sequence[Segment]]:
    """Those that start before the first of the times, then before the second, and so on."""
    edges = [0, *np.searchsorted([s.start for s in segments], times).tolist(), len(segments)]
    return [segments[first:end] for first, end in pairwise(edges)]


def _speakers_tiers(turns: list[Turn], style: Style) -> dict[str, list[Segment]]:
    """A turn that overlaps the same speaker's last one goes to a further pair of tiers."""
    tiers: dict[str, list[Segment]] = defaultdict(list)
    for turn in sorted(turns, key=lambda turn: turn.words[0].start):
        name, number = (speaker := turn.speaker or NOBODY), 1
        while (said := tiers[f"{name} - words"]) and said[-1].end > turn.words[0].start + 1e-6:
            name = f"{speaker} ({(number := number + 1)})"
        for kind, segments in turn.tiers(style).items():
            tiers[f"{name} - {kind}"] += segments
    return tiers


def _flag_tier(flags: Sequence[Flag]) -> list[Segment]:
    """Flags that overlap share an interval."""
    tier: list[Segment] = []
    for flag in sorted(flags, key=lambda flag: flag.start):
        start = max(0.0, min(flag.start, flag.end - SHORTEST_FLAG))
        text = f"{flag.kind}: {flag.text}" if flag.text else flag.kind
        own = Segment(text, start, max(flag.end, start + SHORTEST_FLAG))
        if tier and own.start < tier[-1].end:
            last = tier.pop()
            own = Segment(f"{last.text}; {text}", last.start, max(last.end, own.end))
        tier.append(own)
    return tier


def _names(utterances: Sequence[Utterance]) -> dict[Path, str]:
    """Each recording's stem; where those are alike, with the folders that tell them apart."""
    alike = defaultdict(list)
    for audio in dict.fromkeys(utterance.audio for utterance in utterances):
        alike[fold(safe_id(audio.stem))].append(audio)
    names, taken = {}, set()
    for paths in alike.values():
        root = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
        for path in paths:
            own = Path(os.path.relpath(path.parent, root), path.stem)
            name, number = safe_id(own.as_posix()), 1
            while fold(name) in taken:
                name = f"{safe_id(own.as_posix())}-{(number := number + 1)}"
            names[path] = name
            taken.add(fold(name))
    return names


def _write_for_sclite(turns: list[Turn], names: dict[Path, str], path: Path) -> None:
    """NIST's scorer wants a recording's name and times, sorted lines, and no notes."""
    rows = [
        (names[turn.utterance.audio], 1 + (turn.channel or 0), word)
        for turn in turns
        for word in turn.words
        if not is_marker(word.text)
    ]
    rows.sort(key=lambda row: (row[0].encode(), str(row[1]), row[2].start))
    write_ctm(path, [(name, word) for name, _, word in rows], [row[1] for row in rows])


def _phone_rows(turns: list[Turn]) -> Iterator[tuple]:
    for utterance, speaker, _, words, _, phones in turns:
        for word, own in zip(words, _parted(phones, [w.start for w in words[1:]]), strict=True):
            said = utterance.id, utterance.audio, speaker, word.text
            for phone in own:
                times = (round(t, 4) for t in (word.start, word.end, phone.start, phone.end))
                first, last, start, end = times
                yield *said, first, last, phone.text, start, end, round(end - start, 4)


def _write_lexicon(lexicon: Lexicon, path: Path) -> None:
    lines = (f"{word}\t{' '.join(own)}\n" for word in sorted(lexicon) for own in lexicon[word])
    with write_atomically(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")


def _write_missing(writers: dict[Path, Writer]) -> None:
    """Nothing is written if a file that is there differs from what its writer gives."""
    present = set(filter(Path.exists, writers))
    for path in sorted(present):
        with tempfile.TemporaryDirectory() as scratch:
            writers[path](ours := Path(scratch, path.name))
            if not path.is_file() or path.read_bytes() != ours.read_bytes():
                raise FileError(path, IN_THE_WAY)
    for path, write in writers.items():
        if path not in present:
            write(path)

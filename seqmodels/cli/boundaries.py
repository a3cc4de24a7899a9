"""`seqmodels boundaries`: how far an alignment's TextGrids lie from reference TextGrids."""

import json
import logging
import re
from pathlib import Path

from seqmodels.aligner.accuracy import (
    TOLERANCES,
    Errors,
    comparable_phones,
    comparable_words,
    read_phone_map,
)
from seqmodels.base.errors import FileError, format_list
from seqmodels.data.corpora.names import files_under, fold
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.utterance import Segment

log = logging.getLogger(__name__)

Tiers = dict[str, list[Segment]]


def boundaries(
    aligned: str,
    reference: str,
    word_tier: str,
    phone_tier: str,
    phone_map: str | None,
    as_json: bool,
) -> None:
    mapping = read_phone_map(phone_map) if phone_map else {}
    errors = {"words": Errors(), "phones": Errors()}
    for ours, theirs in _pairs(Path(aligned), Path(reference)):
        found, wanted = read_textgrid(ours) if ours else {}, read_textgrid(theirs)
        if not (_named(wanted, word_tier) or _named(wanted, phone_tier)):
            cause = f'has no tier "{word_tier}" or "{phone_tier}", only {format_list(list(wanted))}'
            raise FileError(theirs, f"{cause}: name them with --word-tier and --phone-tier")
        for one, other in _by_speaker(_named(found, "words"), _named(wanted, word_tier)):
            errors["words"].add(comparable_words(one), comparable_words(other))
        for one, other in _by_speaker(_named(found, "phones"), _named(wanted, phone_tier)):
            errors["phones"].add(comparable_phones(one, {}), comparable_phones(other, mapping))
    figures = {tier: own.figures() for tier, own in errors.items() if own.n_reference}
    for tier, own in errors.items():
        if 2 * len(own.starts) < own.n_reference:
            cure = "; --phone-map translates labels" if tier == "phones" else ""
            log.warning("Only %d of %d %s match%s", len(own.starts), own.n_reference, tier, cure)
    print(json.dumps(figures) if as_json else "\n".join(map(_line, figures.items())))


def _pairs(aligned: Path, reference: Path) -> list[tuple[Path | None, Path]]:
    """Each reference with the alignment of its name. A whole recording's is preferred."""
    ours, theirs = _grids(aligned), _grids(reference)
    if aligned.is_file() and reference.is_file():
        return [(aligned, reference)]
    by_name: dict[str, list[Path]] = {}
    for path in ours:
        by_name.setdefault(fold(path.name), []).append(path)
    pairs: list[tuple[Path | None, Path]] = []
    for path in theirs:
        place = Path(path.name) if reference.is_file() else path.relative_to(reference)
        alike = by_name.get(fold(path.name), [])
        exact = [own for own in (aligned / "recordings" / place, aligned / place) if own in alike]
        if len(alike) > 1 and not exact:
            raise FileError(path, f"could be the reference of any of {format_list(alike)}")
        pairs.append((next(iter(exact + alike), None), path))
    if len(lone := [path.name for own, path in pairs if own is None]) == len(pairs):
        raise FileError(aligned, f"has no TextGrid with the name of one in {reference}")
    if lone:
        log.warning(
            "These references have no alignment, and count as unmatched: %s", format_list(lone)
        )
    return pairs


def _grids(path: Path) -> list[Path]:
    found = [own for own in files_under(path)[0] if own.suffix.lower() == ".textgrid"]
    if not (found or path.is_file()):
        raise FileError(path, "holds no TextGrid" if path.is_dir() else "no such file or folder")
    return found or [path]


def _named(tiers: Tiers, kind: str) -> Tiers:
    """The tiers called `kind` or "SPEAKER - `kind`", by speaker."""
    pattern = re.compile(rf"(?:(.*) - )?{re.escape(kind)}", re.IGNORECASE)
    matches = filter(None, map(pattern.fullmatch, tiers))
    return {fold(match[1] or ""): tiers[match[0]] for match in matches}


def _by_speaker(found: Tiers, wanted: Tiers) -> list[tuple[list[Segment], list[Segment]]]:
    """Speaker by speaker where the two name the same ones, and otherwise all together."""
    if found.keys() == wanted.keys():
        return [(found[speaker], own) for speaker, own in wanted.items()]
    one, other = (
        sorted((s for own in tiers.values() for s in own), key=lambda s: s.start)
        for tiers in (found, wanted)
    )
    return [(one, other)]


def _line(item: tuple[str, dict[str, float | None]]) -> str:
    tier, figures = item
    line = f"{tier}: {figures['matched']} of {figures['reference']} match"
    if not figures["matched"]:
        return line
    shares = ", ".join(f"{figures[f'within_{ms}']:.1f}% within {ms} ms" for ms in TOLERANCES)
    biases = [(edge, figures[f"{edge}_bias_at_pauses"]) for edge in ("start", "end")]
    late = " and ".join(f"{edge}s {bias:+.1f} ms" for edge, bias in biases if bias is not None)
    sizes = f"mean error {figures['mean']:.1f} ms, median {figures['median']:.1f} ms"
    return f"{line}; {sizes}\n  {shares}" + f"\n  bias at pauses: {late}" * bool(late)

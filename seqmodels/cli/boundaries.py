"""`seqmodels boundaries`: measure an alignment's boundary errors against reference TextGrids."""

import json
import logging
import re
from itertools import chain
from pathlib import Path

from seqmodels.aligner import accuracy
from seqmodels.base.errors import FileError, format_list
from seqmodels.data.corpora.paths import fold_name, list_files
from seqmodels.data.corpora.tiers import Tiers
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.utterance import Segment

log = logging.getLogger(__name__)


def boundaries(
    aligned: str,
    reference: str,
    word_tier: str,
    phone_tier: str,
    phone_map: str | None,
    as_json: bool,
) -> None:
    """Print the word and phone boundary errors of `aligned` TextGrids against `reference` ones."""
    mapping = accuracy.read_phone_map(phone_map) if phone_map else {}
    errors = {"words": accuracy.BoundaryErrors(), "phones": accuracy.BoundaryErrors()}
    for aligned_path, reference_path in _pairs(Path(aligned), Path(reference)):
        found = read_textgrid(aligned_path) if aligned_path else {}
        wanted = read_textgrid(reference_path)
        for name in (word_tier, phone_tier):
            if f"{name} (2)" in wanted:
                raise FileError(reference_path, f'two tiers are called "{name}": rename one')
        if not (_named(wanted, word_tier) or _named(wanted, phone_tier)):
            cause = f'has no tier "{word_tier}" or "{phone_tier}", only {format_list(list(wanted))}'
            raise FileError(reference_path, f"{cause}: name them with --word-tier and --phone-tier")
        for pair in _by_speaker(_named(found, "words"), _named(wanted, word_tier)):
            errors["words"].add(*map(accuracy.comparable_words, pair))
        for pair in _by_speaker(_named(found, "phones"), _named(wanted, phone_tier)):
            errors["phones"].add(*map(accuracy.comparable_phones, pair, ({}, mapping)))
    figures = {tier: tally.figures() for tier, tally in errors.items() if tally.n_reference}
    for tier, tally in errors.items():
        if 2 * (n_matched := len(tally.starts)) < tally.n_reference:
            cure = "; --phone-map translates labels" if tier == "phones" else ""
            log.warning("Only %d of %d %s match%s", n_matched, tally.n_reference, tier, cure)
    print(json.dumps(figures) if as_json else "\n".join(map(_line, figures.items())))


def _pairs(aligned: Path, reference: Path) -> list[tuple[Path | None, Path]]:
    """Pair each reference TextGrid with the aligned TextGrid of the same name, or with None.

    A whole recording's TextGrid, under recordings/, is preferred to a clip's.
    """
    hypotheses, references = _grids(aligned), _grids(reference)
    if aligned.is_file() and reference.is_file():
        return [(aligned, reference)]
    by_name: dict[str, list[Path]] = {}
    for path in hypotheses:
        by_name.setdefault(fold_name(path.name), []).append(path)
    pairs: list[tuple[Path | None, Path]] = []
    for path in references:
        place = Path(path.name) if reference.is_file() else path.relative_to(reference)
        alike = by_name.get(fold_name(path.name), [])
        exact = [p for p in (aligned / "recordings" / place, aligned / place) if p in alike]
        if len(alike) > 1 and not exact:
            raise FileError(path, f"could be the reference of any of {format_list(alike)}")
        pairs.append((next(iter(exact + alike), None), path))
    if len(lone := [path.name for candidate, path in pairs if candidate is None]) == len(pairs):
        raise FileError(aligned, f"has no TextGrid with the name of one in {reference}")
    if lone:
        log.warning("References with no alignment count as unmatched: %s", format_list(lone))
    return pairs


def _grids(path: Path) -> list[Path]:
    """Return the TextGrids under a folder, or the given file itself."""
    found = [file for file in list_files(path)[0] if file.suffix.lower() == ".textgrid"]
    if not (found or path.is_file()):
        raise FileError(path, "contains no TextGrid" if path.is_dir() else "no such file or folder")
    return found or [path]


def _named(tiers: Tiers, kind: str) -> Tiers:
    """Return the TextGrid tiers named `kind` or "SPEAKER - `kind`", keyed by speaker."""
    pattern = re.compile(rf"(?:(.*) - )?{re.escape(kind)}", re.IGNORECASE)
    matches = filter(None, map(pattern.fullmatch, tiers))
    return {fold_name(match[1] or ""): tiers[match[0]] for match in matches}


def _by_speaker(found: Tiers, wanted: Tiers) -> list[tuple[list[Segment], list[Segment]]]:
    """Pair aligned and reference tiers by speaker, or merge each side if their speakers differ."""
    if found.keys() == wanted.keys():
        return [(found[speaker], tier) for speaker, tier in wanted.items()]
    one, other = (sorted(chain(*side.values()), key=lambda s: s.start) for side in (found, wanted))
    return [(one, other)]


def _line(item: tuple[str, dict[str, float | None]]) -> str:
    """Format a tier's name and its boundary statistics for printing."""
    tier, figures = item
    line = f"{tier}: {figures['matched']} of {figures['reference']} match"
    if not figures["matched"]:
        return line
    shares = (f"{figures[f'within_{ms}']:.1f}% within {ms} ms" for ms in accuracy.TOLERANCES)
    biases = [(edge, figures[f"{edge}_bias_at_pauses"]) for edge in ("start", "end")]
    late = " and ".join(f"{edge}s {bias:+.1f} ms" for edge, bias in biases if bias is not None)
    sizes = f"mean error {figures['mean']:.1f} ms, median {figures['median']:.1f} ms"
    return f"{line}; {sizes}\n  {', '.join(shares)}" + f"\n  bias at pauses: {late}" * bool(late)

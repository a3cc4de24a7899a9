"""A user's additional pronunciations, checked against a model's units and added to its lexicon."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.graphs.ipa import is_ipa
from seqmodels.graphs.lexicon import Lexicon, headword, read_entries
from seqmodels.graphs.lexicon_entries import (
    NON_SPEECH,
    Entry,
    Phones,
    is_arpabet,
    probabilities_of,
    with_probabilities,
)
from seqmodels.graphs.lexicon_expansion import UNKNOWN, unit_numbers, unstressed

Pronunciations = str | os.PathLike | Mapping[str, str]

MAX_SHOWN_UNITS = 100


def added_pronunciations(given: Pronunciations, lexicon: Lexicon, units: Sequence[str]) -> Lexicon:
    """Return the words of a lexicon file or mapping, with their old and new pronunciations.

    The old ones are those in the model's `lexicon`. Phones for silence or noise that are not among
    the model's `units` are dropped.

    Raises:
        SeqmodelsError: If a new pronunciation has any other phone that is not among `units`.
    """
    entries = _read(given)
    known, arpabet = unit_numbers(units), is_arpabet(units) and any(map(str.isupper, units))
    new: dict[str, list[tuple[Phones, float | None]]] = {}
    for word, written, probability, line in entries:
        cased = (p.upper() if arpabet and p not in known else p for p in written)
        phones = tuple(p for p in cased if p in known or not NON_SPEECH.fullmatch(p))
        if unknown := [phone for phone in phones if phone not in known]:
            # The lexicon that the model was trained with may have phones that no training word had.
            if _plain(phones) in map(_plain, lexicon.get(word, ())):
                continue
            phone = next(p for p in written if unknown[0] in (p, p.upper()))
            raise _error(given, _unknown_phone_message(phone, word, units), line)
        if phones and word != UNKNOWN:
            new.setdefault(word, []).append((phones, probability))
    return {word: _merged(lexicon.get(word, ()), pairs, known) for word, pairs in new.items()}


def ipa_pronunciations(given: Pronunciations) -> Lexicon:
    """Return the words of a lexicon file or mapping, without any phones for silence or noise.

    Raises:
        SeqmodelsError: If any other phone is not IPA.
    """
    found: dict[str, list[tuple[Phones, float | None]]] = {}
    for word, written, probability, line in _read(given):
        phones = tuple(phone for phone in written if not NON_SPEECH.fullmatch(phone))
        if wrong := [phone for phone in phones if not is_ipa(phone)]:
            raise _error(given, f'"{wrong[0]}", in the pronunciation of "{word}", is not IPA', line)
        if phones and word != UNKNOWN:
            found.setdefault(word, []).append((phones, probability))
    return {word: with_probabilities(pairs) for word, pairs in found.items()}


def _read(given: Pronunciations) -> list[Entry]:
    return _entries_of(given) if isinstance(given, Mapping) else read_entries(Path(given))


def _error(given: Pronunciations, cause: str, line: int | None) -> SeqmodelsError:
    is_file = not isinstance(given, Mapping)
    return FileError(str(given), cause, line) if is_file else SeqmodelsError(cause)


def _entries_of(given: Mapping[str, str]) -> list[Entry]:
    for word, phones in given.items():
        if not (isinstance(word, str) and isinstance(phones, str) and phones.split()):
            cause = (
                f'expected a word and its phones, such as "cat": "K AE T", got {word!r}: {phones!r}'
            )
            raise SeqmodelsError(cause)
        if len(word.split()) != 1 or not headword(word):
            raise SeqmodelsError(f'"{word}" is not one word; give each word its own pronunciation')
    return [Entry(headword(word), tuple(phones.split())) for word, phones in given.items()]


def _merged(
    old: tuple[Phones, ...], pairs: Iterable[tuple[Phones, float | None]], known: Mapping[str, int]
) -> tuple[Phones, ...]:
    """Add (phones, probability) pairs to a word's pronunciations, replacing their probabilities.

    A further pronunciation has probability 1 by default. Counts from training, in which it never
    occurred, would make it too unlikely to be recognised.
    """
    by_units = {tuple(map(known.get, phones)): phones for phones in old}
    found = dict(zip(old, probabilities_of(old), strict=True))
    new = with_probabilities((by_units.get(tuple(map(known.get, v)), v), p) for v, p in pairs)
    for phones, probability in zip(new, probabilities_of(new), strict=True):
        default = found.get(phones, 1.0 if old else None)
        found[phones] = default if probability is None else probability
    return with_probabilities(found.items())


def _plain(phones: Phones) -> Phones:
    return tuple(map(unstressed, phones))


def _unknown_phone_message(phone: str, word: str, units: Sequence[str]) -> str:
    names = list(
        dict.fromkeys(unstressed(unit) for unit in units if not NON_SPEECH.fullmatch(unit))
    )
    shown = " ".join(names[:MAX_SHOWN_UNITS]) + " ..." * (len(names) > MAX_SHOWN_UNITS)
    cause = f'the model has no phone "{phone}", in the pronunciation of "{word}"'
    return f"{cause}; use its own, with spaces between them: {shown}"

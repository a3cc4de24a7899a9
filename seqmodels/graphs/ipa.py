"""The articulatory features of IPA phones, and the search for a phone's nearest neighbour.

A *phone* is a symbol as a user wrote it, such as `ˈa͡ɪ˥` or `ⁿd`. It consists of one or more
*segments*, each a letter or an affricate with only those diacritics that change its features. The
features and most weights are PanPhon's (Mortensen et al., 2016). Its own segmenter is not used,
because it silently drops the symbols that it does not know.
"""

import csv
import unicodedata
from collections.abc import Sequence
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import regex

TIE = "\u0361"
DIACRITICS = "\u0325\u0324\u0330\u0329\u0303˞ʼʰʷʲˠˤː"  # those that a segment keeps, in this order

# These features change the sound more than PanPhon's weights, of 0.125 or 0.25, allow for.
ACOUSTIC_WEIGHTS = {"nas": 0.75, "lat": 0.5, "voi": 0.4, "round": 0.4, "cg": 0.4}
# Letters whose features mislead. For example, PanPhon's glottal stop is nearest to a glide.
_SOUNDS_LIKE = {
    "ʔ": "p",
    "ɦ": "h",
    "ħ": "h",
    "ɻ": "ɹ",
    "ʏ": "y",
    "ç": "ɕ",
    "ʝ": "j",
    "ɽ": "ɾ",
    "ɬ": "ʃ",
}

# Look-alikes, obsolete and regional symbols, and letters that PanPhon lacks.
_EQUIVALENTS = str.maketrans(
    dict(zip("gεγαφǝәɩɷᵻᵿɿʅᴀᴇȵȶȡȴʡʜʢⱱƥƭƈƙʠʇʗʖđ", "ɡɛɣɑɸəəɪʊɨʉɨɨaeɲcɟʎʔħʕʋptckqǀǃǁd", strict=True))
    | dict(
        zip(
            "ʦʣʧʤʨʥ", (TIE.join(pair) for pair in ("ts", "dz", "tʃ", "dʒ", "tɕ", "dʑ")), strict=True
        )
    )
    | {"ɚ": "ə˞", "ɝ": "ɜ˞", "\u035c": TIE, "\u030a": "\u0325", "\u030d": "\u0329", "ʱ": "\u0324"}
    | {":": "ː", "ˁ": "ˤ"}
    | dict.fromkeys("'’ʻʽʾʿ", "ʼ")
)
_COMPOSED = {
    "c\u0327": "ç",
    "c\u030c": f"t{TIE}ʃ",
    "j\u030c": f"d{TIE}ʒ",
    "s\u030c": "ʃ",
    "z\u030c": "ʒ",
}
_LEADING = {"ᵐ": "m", "ⁿ": "n", "ᵑ": "ŋ", "ᶮ": "ɲ", "ᶯ": "ɳ"}  # prenasalisation
_LETTER_AND_MARKS = regex.compile(r"([\p{L}--\p{Lm}])([\P{L}\p{Lm}]*)", regex.V1)


@cache
def segments(phone: str) -> tuple[str, ...]:
    """Split a phone into the segments that are pronounced, or return () if it is not IPA.

    The Unicode normal form does not matter, and marks of stress and tone are ignored.

    Example:
        >>> segments("ˈa͡ɪ˥"), segments("ⁿd̪"), segments("tʃʰ")
        (('a', 'ɪ'), ('n', 'd'), ('t͡ʃʰ',))
    """
    text = unicodedata.normalize("NFD", phone.lower()).translate(_EQUIVALENTS)
    for pair, letter in _COMPOSED.items():
        text = text.replace(pair, letter)
    if not (first := _LETTER_AND_MARKS.search(text)):
        return ("ʔ",) if {"ʼ", "ˀ"} & set(text) else ()
    found = [(_LEADING[mark], "") for mark in text[: first.start()] if mark in _LEADING]
    for match in _LETTER_AND_MARKS.finditer(text):
        letter, marks = match.groups()
        if letter not in _table():
            return ()
        if found and f"{found[-1][0]}{TIE}{letter}" in _table():
            before, earlier_marks = found.pop()
            letter, marks = f"{before}{TIE}{letter}", earlier_marks + marks
        found.append((letter, marks))
    return tuple(base + "".join(m for m in DIACRITICS if m in marks) for base, marks in found)


def is_ipa(phone: str) -> bool:
    """Return whether a phone is IPA, and not a symbol of ARPAbet or SAMPA, which have capitals."""
    return bool(segments(phone)) and not regex.search(r"[A-Z\\@`{}_]", phone)


def base_of(segment: str) -> str:
    """Return a segment without its diacritics."""
    return segment.rstrip(DIACRITICS)


@cache
def features(segment: str) -> np.ndarray:
    """Return a segment's articulatory features `[F]`, each 1, -1, or 0 if it does not apply."""
    plain = _table()[base := base_of(segment)]
    values = plain.copy()
    for mark in segment.removeprefix(base):
        marked = _table().get(base + mark, plain)
        values[marked != plain] = marked[marked != plain]
    return values


def nearest(segment: str, inventory: Sequence[str]) -> tuple[str, ...]:
    """Return the segments of `inventory` that stand in for `segment`.

    That is the one with the least weighted difference of features, among those with the same letter
    if there are any. The earliest wins a tie. A missing affricate is replaced by its two parts.
    """
    if segment in inventory:
        return (segment,)
    base = base_of(segment)
    alike = [other for other in inventory if base_of(other) == base]
    alike = alike or [other for other in inventory if base_of(other) == _SOUNDS_LIKE.get(base)]
    if not alike and TIE in base:
        return tuple(other for part in segment.split(TIE) for other in nearest(part, inventory))
    candidates = alike or inventory
    differences = np.abs(np.stack([features(other) for other in candidates]) - features(segment))
    return (candidates[int((differences @ _weights()).argmin())],)


def natural_classes(inventory: Sequence[str]) -> np.ndarray:
    """Return masks `[Q, segments]` of those with a feature value, in all or in a major class."""
    table = np.stack([features(segment) for segment in inventory], 1)
    single = np.concatenate([table > 0, table < 0])
    syllabic, sonorant = (single[_feature_names().index(name)] for name in ("syl", "son"))
    manners = np.stack([np.ones_like(syllabic), syllabic, sonorant & ~syllabic, ~sonorant])
    classes = np.unique((manners[:, None] & single).reshape(-1, len(inventory)), axis=0)
    return classes[classes.any(1)]


@cache
def _rows(name: str) -> list[list[str]]:
    """Read one of PanPhon's tables. Its own reader takes over a second, and imports pandas."""
    path = Path(str(distribution("panphon").locate_file(f"panphon/data/{name}.csv")))
    return list(csv.reader(path.read_text("utf-8").splitlines()))


def _feature_names() -> list[str]:
    return _rows("ipa_all")[0][1:]


@cache
def _table() -> dict[str, np.ndarray]:
    rows = _rows("ipa_all")[1:]
    signs = np.array([row[1:] for row in rows])
    symbols = (unicodedata.normalize("NFD", row[0]).replace("c\u0327", "ç") for row in rows)
    return dict(zip(symbols, (signs == "+").astype(int) - (signs == "-"), strict=True))


@cache
def _weights() -> np.ndarray:
    weights = dict(zip(*_rows("feature_weights")[:2], strict=True)) | ACOUSTIC_WEIGHTS
    return np.array([float(weights.get(name, 0)) for name in _feature_names()])

"""Pronunciations for a spelling whose rules are unknown, by way of the Latin alphabet.

Other scripts are romanised by uroman (Hermjakob, May and Knight, 2018). Most Latin letters have
about their IPA value in every language. For the others, such as `c`, `j` and `x`, there are three
common conventions. A word gets a pronunciation from each, and the alignment chooses among them.
"""

import gc
import unicodedata
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import regex


def _rules(text: str) -> dict[str, str]:
    return {letters: sounds for letters, _, sounds in (r.partition(">") for r in text.split())}


_SHARED = _rules(
    "g>ɡ sh>ʃ zh>ʒ kh>x gh>ɣ tsch>t͡ʃ sch>ʃ tch>t͡ʃ ts>t͡s dz>d͡z dzh>d͡ʒ dž>d͡ʒ ck>k c'h>x ß>s "
    "č>t͡ʃ ć>t͡ɕ ĉ>t͡ʃ š>ʃ ś>ɕ ş>ʃ ș>ʃ ṣ>ʃ ž>ʒ ź>ʑ ż>ʒ ǧ>d͡ʒ ñ>ɲ ń>ɲ ň>ɲ ṅ>ŋ ł>w ř>r ţ>t͡s ț>t͡s "
    "þ>θ ṭ>ʈ ḍ>ɖ ṇ>ɳ ḥ>ħ ä>æ ö>ø ü>y å>o ı>ɯ ă>ə ë>ə ẹ>ɛ ọ>ɔ ā>aː ē>eː ī>iː ō>oː ū>uː ꞌ>ʔ"
)
# As in English and in romanisations; as in central Europe; as in French and Portuguese.
_CONVENTIONS = (
    _rules("c>t͡ʃ ch>t͡ʃ chh>t͡ʃʰ j>d͡ʒ y>j ng>ŋ ny>ɲ th>tʰ ph>pʰ bh>bʱ dh>dʱ ç>t͡ʃ"),
    _rules("c>t͡s ch>x x>ks y>ɨ ng>ŋɡ th>θ ph>f dh>ð qu>kv z>t͡s ç>t͡ʃ '> ʼ>"),
    _rules("c>k ce>se ci>si ch>ʃ j>ʒ x>ʃ y>i h> gn>ɲ ou>u ph>f qu>k q>k ç>s '> ʼ>"),
)
_VOWEL_Y = regex.compile(r"(?<![aeiouy])y(?![aeiou])")
_DOUBLED = regex.compile(r"(\p{Ll})\1+")


def latin_to_ipa(word: str) -> list[str]:
    """Return the distinct IPA readings of a word in lower-case Latin letters."""
    word, readings = unicodedata.normalize("NFC", word), []
    for pattern, rules in map(_convention, range(len(_CONVENTIONS))):
        text = _VOWEL_Y.sub("i", word) if rules["y"] == "j" else word
        text = pattern.sub(lambda match, rules=rules: rules[match[0]], text)
        readings.append(_DOUBLED.sub(r"\1ː", text))
    return list(dict.fromkeys(readings))


@cache
def _convention(number: int) -> tuple[regex.Pattern, dict[str, str]]:
    rules = _SHARED | _CONVENTIONS[number]
    return regex.compile(r"\L<spellings>", spellings=list(rules)), rules  # the longest first


def romanise(text: str, language: str | None = None) -> str:
    """Write text of any script in Latin letters. `language` is an ISO 639-3 code."""
    return _uroman().romanize_string(text, language).lower()


@cache
def _uroman() -> Any:
    from uroman import Uroman  # takes seconds to load

    was_collecting, romaniser = gc.isenabled(), Uroman()
    if not was_collecting:  # it turns the garbage collector on
        gc.disable()
    return romaniser


@cache
def pinyin() -> dict[str, str]:
    """Return uroman's Mandarin reading of each Chinese character, without its tone.

    `romanise` would turn the characters for numbers into digits, and `ü` into `u`.
    """
    path = distribution("uroman").locate_file("uroman/data/Chinese_to_Pinyin.txt")
    text = unicodedata.normalize("NFD", Path(str(path)).read_text("utf-8"))
    lines = unicodedata.normalize("NFC", regex.sub("[\u0300\u0301\u0304\u030c]", "", text))
    rows = (line.split() for line in lines.splitlines())
    return {row[0]: "er" if row[1] == "r" else row[1] for row in rows if len(row) > 1}

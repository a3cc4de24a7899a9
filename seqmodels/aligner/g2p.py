"""Grapheme-to-phoneme conversion (G2P) from the spelling of any language to IPA phones.

English comes from CMUdict. Other languages use Epitran's rules (Mortensen, Dalmia and Littell,
2018) if it has any for their script, and otherwise `romanisation.py`. Only Epitran's rule files are
used, since its dictionaries are downloads.
"""

import logging
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import distribution
from itertools import groupby

import regex
from babel.core import get_global

from seqmodels.aligner.romanisation import latin_to_ipa, pinyin, romanise
from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.letter_to_sound import Phones
from seqmodels.decoding.pronunciation import cmudict_g2p
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.ipa import features, segments
from seqmodels.graphs.letter_lexicon import split_letters
from seqmodels.graphs.lexicon import Lexicon

IPA, UNDETERMINED = "ipa", "und"
_ARPABET = (
    "AA:ɑ AE:æ AH:ʌ AH0:ə AO:ɔ AW:aʊ AY:aɪ EH:ɛ ER:ɚ EY:eɪ IH:ɪ IY:i OW:oʊ OY:ɔɪ UH:ʊ UW:u B:b "
    "CH:t͡ʃ D:d DH:ð F:f G:ɡ HH:h JH:d͡ʒ K:k L:l M:m N:n NG:ŋ P:p R:ɹ S:s SH:ʃ T:t TH:θ V:v W:w "
    "Y:j Z:z ZH:ʒ"
)
ARPABET = dict(pair.split(":") for pair in _ARPABET.split())
CANTONESE = {"zh-hk", "zh-mo", "zh-yue"}
WRITE_ALL_VOWELS = {"ug", "ckb", "ks", "yi"}  # although their script is an abjad

_CODE = regex.compile(r"(?P<language>[a-z]{2,3})(?:-[a-z\d]{1,12})*")
_MORPHEME_BREAK = regex.compile(r"[-=\p{Cf}]")
_ABJAD = regex.compile(r"[\p{Arabic}\p{Hebrew}\p{Syriac}]")
_HAN, _LATIN = regex.compile(r"\p{Han}"), regex.compile(r"[\p{Latin}\p{Common}\p{Inherited}]+")
_LETTER = regex.compile(r"[\p{L}--\p{Lm}]", regex.V1)
_FOREIGN = regex.compile(r"[[\p{L}\p{M}]--[\p{Latin}\p{Common}\p{Inherited}βθχγε]]+", regex.V1)


class G2P:
    """A converter of one language's written words to IPA phones.

    Args:
        code: "ipa"; an ISO 639 code, with any region or script, such as "de", "deu" or "pt-BR";
            or the name of one of Epitran's rule files, such as "spa-Latn-eu".

    Attributes:
        language: The language's shortest code, as in CLDR, or "ipa".

    Raises:
        SeqmodelsError: If `code` is none of these.
    """

    def __init__(self, code: str) -> None:
        name = code.strip().lower().replace("_", "-")
        match = _CODE.fullmatch(name)
        self.language = _shortest_code(match["language"]) if match else ""
        self.language = "yue" if name in CANTONESE else self.language
        known = {IPA, UNDETERMINED, *get_global("likely_subtags"), *_rule_files()}
        if self.language not in known:
            raise SeqmodelsError(
                f'"{code}" is not a language code. Give an ISO 639 code such as de or hin, ipa for '
                "transcripts in IPA, or und to read any spelling by its letters' usual values"
            )
        files = _rule_files().get(self.language, [])
        files = sorted(files, key=lambda file: (file.lower() != name, len(file)))
        self._by_script = {file.split("-")[1]: file for file in reversed(files)}

    def __call__(self, words: Iterable[str]) -> Lexicon:
        """Return the pronunciations of those of the normalised `words` that have any."""
        found = dict.fromkeys(words, tuple[Phones, ...]())
        if self.language == IPA:
            found = {word: tuple(filter(None, [split_ipa(word)])) for word in found}
        elif self.language == "en":
            found |= _english([word for word in found if word.isascii()])
        return {w: entry for w in found if (entry := found[w] or self._from_spelling(w))}

    def _from_spelling(self, word: str) -> tuple[Phones, ...]:
        if self.language == IPA or (self.language != "zh" and _HAN.search(word)):
            return ()
        parts = (run for part in _MORPHEME_BREAK.split(word) for run in self._script_runs(part))
        runs = [self._readings(script, text) for script, text in parts]
        n_readings = max(map(len, runs), default=0)
        texts = ("".join(run[min(n, len(run) - 1)] for run in runs) for n in range(n_readings))
        variants = [tuple(filter(segments, split_letters(text))) for text in texts]
        if _ABJAD.search(word) and self.language not in WRITE_ALL_VOWELS:
            variants = [*map(_with_short_vowels, variants), *variants]
        return tuple(dict.fromkeys(filter(None, variants)))

    def _script_runs(self, word: str) -> list[tuple[str, str]]:
        """Split a word into runs of one script, each with that script's code if it has rules."""
        scripts, script = [], None
        for character in word:
            if script is None or _LETTER.match(character):
                known = (s for s in ("Han", *self._by_script) if _of_script(s).match(character))
                script = next(known, "")
            scripts.append(script)
        runs = groupby(zip(scripts, word, strict=True), lambda pair: pair[0])
        return [(script, "".join(c for _, c in pairs)) for script, pairs in runs]

    def _readings(self, script: str, text: str) -> list[str]:
        """Return the alternative IPA readings of a run of one script."""
        if script == "Han":
            return ["".join(_epitran("cmn-Latn")(pinyin().get(c, "")) for c in text)]
        if not script:
            return latin_to_ipa(text if _LATIN.fullmatch(text) else self._romanised(text))
        ipa = _epitran(self._by_script[script])(text).replace("'", "")
        # The rules pass on any letter that they lack.
        return [_FOREIGN.sub(lambda left: latin_to_ipa(self._romanised(left[0]))[0], ipa)]

    def _romanised(self, text: str) -> str:
        aliases = get_global("language_aliases").items()
        longer = (code for code, short in aliases if short == self.language and len(code) == 3)
        return romanise(text, next(longer, self.language))


def split_ipa(word: str) -> Phones:
    """Split a word of IPA into phones, in its own normal form. Return () if it is not all IPA."""
    phones, leading = list[str](), ""
    for part in split_letters(word.replace("’", "'")):
        # A lone `'` is typed for the stress mark, since IPA has a letter for the glottal stop.
        if part == "'" or not (segments(part) or _LETTER.search(part)):
            leading += part
        else:
            phones, leading = [*phones, leading + part], ""
    phones[-1:] = [phone + leading for phone in phones[-1:]]
    if not all(map(segments, phones)):
        return ()
    form = "NFC" if unicodedata.is_normalized("NFC", word) else "NFD"
    return tuple(unicodedata.normalize(form, phone) for phone in phones)  # type: ignore[arg-type]


def _english(words: list[str]) -> Lexicon:
    """Return the IPA forms of CMUdict's pronunciations, or of guesses for words that it lacks."""
    found = english_lexicon(words, stress=True)
    new = (word for word in words if word not in found and _LETTER.search(word))
    found |= {word: cmudict_g2p().guesses(word) for word in new}

    def in_ipa(phones: Phones) -> Phones:
        return tuple(ARPABET.get(phone) or ARPABET[phone.rstrip("012")] for phone in phones)

    return {word: tuple(dict.fromkeys(map(in_ipa, entry))) for word, entry in found.items()}


def _with_short_vowels(phones: Phones) -> Phones:
    """Put a schwa between consonants, where an abjad may have left a vowel unwritten."""
    is_vowel = [features(segments(phone)[0])[0] > 0 for phone in phones]
    lacks = [
        not (this or after)
        for this, after in zip(is_vowel, [*is_vowel[1:], len(phones) > 1], strict=False)
    ]
    return tuple(p for phone, n in zip(phones, lacks, strict=True) for p in (phone, "ə")[: 1 + n])


def _shortest_code(code: str) -> str:
    return get_global("language_aliases").get(code, code).partition("_")[0]


@cache
def _of_script(script: str) -> regex.Pattern:
    return regex.compile(rf"\p{{Script={script}}}")


@cache
def _rule_files() -> dict[str, list[str]]:
    """Return the names of Epitran's rule files, such as "deu-Latn", by shortest language code."""
    found: dict[str, list[str]] = {}
    folder = distribution("epitran").locate_file("epitran/data/map")
    for name in sorted(path.name.removesuffix(".csv") for path in folder.iterdir()):  # type: ignore[attr-defined]
        if regex.fullmatch(r"[a-z]{3}-[A-Z][a-z]{3}(-[a-z]+)?", name):
            found.setdefault(_shortest_code(name[:3]), []).append(name)
    return found


@cache
def _epitran(name: str) -> Callable[[str], str]:
    """Return the function that applies one of Epitran's rule files to a word."""
    root, guard = logging.getLogger(), logging.NullHandler()
    root.addHandler(guard)  # or importing it would configure the process's logging
    try:
        from epitran.simple import SimpleEpitran
    finally:
        root.removeHandler(guard)
    return SimpleEpitran(name).transliterate

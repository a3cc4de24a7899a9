"""Graphemic lexicons, whose units are the letters of an orthography or the phones of IPA."""

import unicodedata
from collections.abc import Collection, Iterable

import regex

from seqmodels.data.text.words import ENGLISH_CLITIC
from seqmodels.graphs.lexicon import Lexicon

VOWELS = "aeiouyæøœıɐɑɒɔəɘɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏаеиоуыэюяіє"  # without their diacritics

_APOSTROPHES = "'ʼʻʽʾʿ"
_STRESS, _TONE = "ˈˌꜛꜜ↗↘", r"\d⁰¹²³⁴-⁹₀-₉˥-˩꜀-꜖"
_TIE_BARS = "\u035c\u0361"
_VOWEL = rf"[{VOWELS}][\p{{M}}ːˑ:]*"
_POINTS = r"\u05b0\u05bc\u05c1\u05c2\u0651-\u0655"  # sheva, dagesh, shadda, sukun, hamza...
_VOWEL_SIGN = (
    rf"[[\p{{M}}&&\p{{Alphabetic}}]--\p{{Block=Combining_Diacritical_Marks}}--[{_POINTS}]]"
)
_MODIFIER = rf"[[\p{{M}}\p{{Lm}}\p{{Sk}}:{_TONE}]--{_VOWEL_SIGN}--[{_STRESS}{_APOSTROPHES}]]"
_PRENASAL = rf"(?<={_VOWEL})[ᵐⁿᵑᶮᶯ](?=[\p{{Ll}}--[{VOWELS}]])"
# Marks that come first, then the base letter, then tied letters and marks that follow.
_LETTER = regex.compile(
    rf"(?:[{_STRESS}]|{_PRENASAL}|(?<![^{_STRESS}])(?!\d){_MODIFIER}+)*"
    rf"[[\p{{L}}\p{{M}}\p{{N}}']--[{_STRESS}]]"
    rf"(?:(?<=[{_TIE_BARS}]\p{{M}}*)\p{{L}}|(?!{_PRENASAL})(?<!^\d+){_MODIFIER}"
    rf"|(?<!{_VOWEL}|[{_APOSTROPHES}])[{_APOSTROPHES}]|[{_STRESS}]$)*",
    regex.V1,
)
_ELISION = regex.compile(rf"(?<=^(?:[ldjmn]|qu))'(?=[h{VOWELS}])|'(?={ENGLISH_CLITIC}|clock)")
_POINTS_AFTER_VOWEL = regex.compile(rf"({_VOWEL_SIGN}+)([{_POINTS}]+)", regex.V1)
_PROSODY = regex.compile(rf"[{_STRESS}]|(?<=\D)[{_TONE}]+")
_ALPHABETIC = regex.compile(r"[\p{Latin}\p{Cyrillic}]+")  # decomposed, to find accented vowels


def split_letters(word: str) -> tuple[str, ...]:
    """Split a word of an orthography or of IPA into the letters that each stand for one sound.

    A tie bar joins two letters. Diacritics, modifier letters, viramas, and marks of length, stress
    and tone belong to their letter. The vowel signs of Indic, Arabic and Hebrew scripts are letters
    themselves. An apostrophe modifies a consonant (an ejective), and is otherwise a letter (a
    glottal stop), unless it marks an elision as in "l'été" or "don't". Punctuation is left out.

    Example:
        >>> split_letters("t͡ʃʰaːŋ˥˩")
        ('t͡ʃʰ', 'aː', 'ŋ˥˩')
    """
    text = _ALPHABETIC.sub(lambda found: unicodedata.normalize("NFD", found[0]), word)
    text = _POINTS_AFTER_VOWEL.sub(r"\2\1", _ELISION.sub("", text))
    return tuple(unicodedata.normalize("NFC", letter) for letter in _LETTER.findall(text))


def without_prosody(letter: str) -> str:
    """Remove the marks of stress and tone from a letter: "ˈa˥˩" gives "a"."""
    return _PROSODY.sub("", letter) or letter


def letter_lexicon(words: Iterable[str], apostrophes: bool = True) -> Lexicon:
    """Return a graphemic lexicon, in which each word is pronounced as its letters.

    Args:
        words: The words. One that has no letter, such as "+", is spelled as its characters.
        apostrophes: Whether `'` can stand for a sound, which it does not in English or Turkish.
    """
    return {
        word: (split_letters(word if apostrophes else word.replace("'", "")) or tuple(word),)
        for word in sorted(set(words))
        if word
    }


def is_spelled_out(word: str, variants: tuple[tuple[str, ...], ...]) -> bool:
    """Return whether a word's only pronunciation is its letters, with marks joined or apart."""
    forms = split_letters(word), split_letters(word.replace("'", "")), _characters(word)
    return len(variants) == 1 and variants[0] in (*forms, tuple(word))


def spell_in_units(words: Iterable[str], units: Collection[str]) -> Lexicon:
    """Spell words in the letters `units` of a trained model, omitting those that it cannot spell.

    The model may have a unit for each letter with its marks, or for each character. A letter that
    it lacks is replaced by the same letter with other stress or tone, or else with fewer marks.
    """
    known, lexicon = set(units), Lexicon()
    nearest = {without_prosody(unit): unit for unit in sorted(known, reverse=True)}
    nearest |= {unit: unit for unit in known}
    for word in words:
        letters = split_letters(word)
        joined = letters if any(len(letter) > 1 for letter in letters) else ()
        similar = tuple(unit for letter in letters for unit in _similar_units(letter, nearest))
        forms = joined, tuple(word), letters, _characters(word), similar
        if spelling := next((form for form in forms if form and known.issuperset(form)), None):
            lexicon[word] = (spelling,)
    return lexicon


def _characters(word: str) -> tuple[str, ...]:
    return tuple(c for c in word if unicodedata.category(c)[0] in "LMN")


def _similar_units(letter: str, nearest: dict[str, str]) -> list[str]:
    """Return the units that can replace a letter, or the letter itself if there are none."""
    plain = without_prosody(letter)
    shorter = (plain[:end] for end in range(len(plain), 0, -1))
    is_tied = any(bar in letter for bar in _TIE_BARS)
    forms = letter, plain.replace("ʼ", "'"), plain.replace("'", "ʼ"), *shorter
    for form in forms:
        if form in nearest and is_tied == any(bar in form for bar in _TIE_BARS):
            return [nearest[form]]
    bases = regex.findall(r"[\p{L}--\p{Lm}]", plain, flags=regex.V1)
    return [nearest.get(base, base) for base in bases] if plain not in _APOSTROPHES else []

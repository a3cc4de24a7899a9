"""Word normalisation, which gives transcripts, lexicons and language models one spelling."""

import functools
import unicodedata
from collections.abc import Iterable, Mapping

import regex

MAX_EDGE_PUNCTUATION = 4  # characters at either end of a lexicon entry
SILENT_MARKERS = frozenset({"<s>", "</s>", "<sil>", "<eps>"})
ENGLISH_CLITIC = r"(?:(?<=n.)t|s|d|m|re|ve|ll)\b"  # a pattern for what follows the apostrophe
# Characters of the International Phonetic Alphabet that a note such as `[noise]` would not have.
IPA = regex.compile(r"[\p{Block=IPA_Extensions}ʰ-ʸˈˌːˑˠ-˩ŋ\u0329\u032a\u035c\u0361]|[ptkqs]ʼ(?!s)")
LINE_END_HYPHEN = r"[-\u2010\u00ad¬][ \t]*\r?\n\s*"

_PLAIN_FORMS = str.maketrans(
    dict.fromkeys("’‘´`", "'")
    | dict.fromkeys("\u2010\u2011\u2212", "-")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff\u0640")  # invisible, and tatweel
    | {ligature: unicodedata.normalize("NFKC", ligature) for ligature in "ﬀﬁﬂﬃﬄﬅﬆ"}  # from PDFs
    | {"İ": "i"}
)
_TURKISH_LETTER = regex.compile("[İıĞğŞş]")
_APOSTROPHE_OF_CLITIC = regex.compile(rf"(?<=\b[a-z]+)ʼ(?={ENGLISH_CLITIC})")
_MARKER = regex.compile(r"<[^<>]+>|\[[^\[\]]+\]")
_BROKEN_WORD = regex.compile(
    rf"(?<=\p{{L}}){LINE_END_HYPHEN}(?=\p{{Ll}}|(?<=\p{{Lu}}\W+)\p{{Lu}}{{2,}}+(?!:))"
)
# Unicode's terminal punctuation, and other punctuation that it allows in no word (UAX #29).
_SCRIPT_BREAK = (
    r"[[\p{Terminal_Punctuation}[[\p{Po}\p{Pi}\p{Pf}]&&\p{Word_Break=Other}]]--[\p{ASCII}‰٪′″]]"
)
_UNSPACED = regex.compile(
    rf"(?<!\p{{Cased}})\u200b|\u200b(?!\p{{Cased}})|(?<=[\p{{L}}\p{{M}}]{_SCRIPT_BREAK})(?=\w)",
    regex.V1,
)
# Punctuation separates words even with no space after it, except inside a number. A colon before
# a small letter marks length, as in "ka:ri".
_WORD_BREAK = regex.compile(
    rf"[\s;?—–{_SCRIPT_BREAK}]+|\.{{2,}}|--+|(?<!\d)[,!]|[,!](?!\d)"
    r"|(?!(?<=\d):\d|(?<=[\p{L}\p{M}]):[\-'.=]?[\p{Ll}\p{Lm}\p{Sk}]):",
    regex.V1,
)
_INNER_COLON = regex.compile(r"(?<=\D):")


def fold_word(word: str) -> str:
    """Convert text to lower case and NFC, with ASCII apostrophes and hyphens, and `ﬁ` as `fi`.

    Invisible characters, such as soft hyphens, and Arabic's tatweel are removed. The modifier
    letter `ʼ` stays, except in an English contraction. `I` becomes `ı` beside Turkish letters.
    """
    if word.isascii():
        return word.replace("`", "'").lower()
    word = unicodedata.normalize("NFC", word)
    if _TURKISH_LETTER.search(word):
        word = word.replace("I", "ı")
    word = _APOSTROPHE_OF_CLITIC.sub("'", word.translate(_PLAIN_FORMS).lower())
    return unicodedata.normalize("NFC", word)


@functools.lru_cache(maxsize=1 << 16)
def normalise_word(word: str) -> str:
    """Return a word in lower case and NFC, with the punctuation at both ends removed.

    Markers such as `<unk>` and `[noise]` keep their brackets, and a number keeps a leading minus
    sign or point. A word that is only punctuation gives "".
    """
    word = fold_word(word).strip()
    kept = [index for index, character in enumerate(word) if not _is_punctuation(character)]
    if not kept:
        return ""
    first, last = kept[0], kept[-1] + 1
    if first and _MARKER.fullmatch(word[first - 1 : last + 1]) and not IPA.search(word):
        return word[first - 1 : last + 1]
    if first and word[first].isdigit() and word[first - 1] in "-.":
        first -= 1
    return word[first:last]


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PZ" and character not in "#%&@"


def space_words(text: str) -> str:
    """Put spaces between words that only a zero-width space or a mark such as `।` separates."""
    return text if text.isascii() else _UNSPACED.sub(" ", text)


def split_words(text: str, spellings: Mapping[str, str] | None = None) -> tuple[str, ...]:
    """Split a transcript into normalised words, dropping `<s>`, `</s>`, `<sil>` and `<eps>`.

    Args:
        text: The transcript as written.
        spellings: A lexicon's spellings, from `lexicon_spellings`. Words that match one keep its
            punctuation.
    """
    text = space_words(_BROKEN_WORD.sub("", text) if "\n" in text else text)
    if spellings:
        return tuple(word for piece in text.split() for word in _match_spelling(piece, spellings))
    words = map(normalise_word, _WORD_BREAK.split(text))
    return tuple(word for word in words if word and word not in SILENT_MARKERS)


def lexicon_spellings(vocabulary: Iterable[str]) -> dict[str, str]:
    """Return a map that restores the punctuation of lexicon words like `ka:`, `'s` and `mr.`.

    `normalise_word` would strip it. Each such word maps to itself. Its stripped form also maps to
    it, unless that form is a word of the `vocabulary`: `mr` maps to `mr.`.
    """
    words = set(vocabulary)
    unusual = sorted(w for w in words if not w.isalnum() and _split_at_colons(w) not in ((w,), ()))
    plain = {normalise_word(word): word for word in reversed(unusual)}
    return {key: word for key, word in plain.items() if key not in words} | {w: w for w in unusual}


def _split_at_colons(text: str) -> tuple[str, ...]:
    return split_words(_INNER_COLON.sub(" ", text))


def _match_spelling(token: str, spellings: Mapping[str, str]) -> tuple[str, ...]:
    """Convert one whitespace-delimited token to words, preferring a lexicon's spelling.

    The result is the longest lexicon spelling that matches the token with some of its surrounding
    punctuation. If there is none, it is the token's normalised words.
    """
    folded, core = fold_word(token), normalise_word(token)
    before, _, after = folded.partition(core) if core else ("", "", "")
    forms = (
        before[len(before) - i :] + core + after[:j]
        for i in range(min(len(before), MAX_EDGE_PUNCTUATION) + 1)
        for j in range(min(len(after), MAX_EDGE_PUNCTUATION) + 1)
    )
    if known := [form for form in forms if form in spellings]:
        return (spellings[max(known, key=len)],)
    return tuple(spellings.get(word, word) for word in _split_at_colons(token))

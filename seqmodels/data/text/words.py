"""Word normalisation, which gives transcripts, lexicons and language models one spelling."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping

MAX_EDGE_PUNCTUATION = 4  # characters at either end of a lexicon entry
SILENT_MARKERS = frozenset({"<s>", "</s>", "<sil>", "<eps>"})

_PLAIN_FORMS = str.maketrans(
    dict.fromkeys("’‘ʼ´`", "'")
    | dict.fromkeys("\u2010\u2011\u2212", "-")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff")  # invisible
)
_MARKER = re.compile(r"<[^<>]+>|\[[^\[\]]+\]")
# Punctuation separates words even with no space after it, except inside a number.
_WORD_BREAK = re.compile(r"[\s;?—–…、。，；？！]+|\.{2,}|--+|(?<!\d)[,:!]|[,:!](?!\d)")


def fold_word(word: str) -> str:
    """Convert text to lower case and NFC, with ASCII apostrophes and hyphens.

    Invisible characters, such as soft hyphens and zero-width spaces, are removed.
    """
    return unicodedata.normalize("NFC", word.translate(_PLAIN_FORMS).lower())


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
    if first and _MARKER.fullmatch(word[first - 1 : last + 1]):
        return word[first - 1 : last + 1]
    if first and word[first].isdigit() and word[first - 1] in "-.":
        first -= 1
    return word[first:last]


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PZ" and character not in "#%&@"


def split_words(text: str, spellings: Mapping[str, str] | None = None) -> tuple[str, ...]:
    """Split a transcript into normalised words, dropping `<s>`, `</s>`, `<sil>` and `<eps>`.

    Args:
        text: The transcript as written.
        spellings: A lexicon's spellings, from `lexicon_spellings`. Words that match one keep its
            punctuation.
    """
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
    unusual = sorted(w for w in words if not w.isalnum() and split_words(w) not in ((w,), ()))
    plain = {normalise_word(word): word for word in reversed(unusual)}
    return {key: word for key, word in plain.items() if key not in words} | {w: w for w in unusual}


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
    return tuple(spellings.get(word, word) for word in split_words(token))

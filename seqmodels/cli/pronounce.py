"""`seqmodels pronounce`: write a lexicon of a corpus's words, for the user to correct."""

import logging
import os
from pathlib import Path

from seqmodels.aligner.language import Language, LanguageVocabulary
from seqmodels.base.errors import FileError
from seqmodels.base.files import write_atomically
from seqmodels.data.corpora.named import read_named_or_recording

log = logging.getLogger(__name__)


def pronounce(
    corpus: str,
    allow_commands: bool,
    out: str,
    language: str,
    lexicon: str | None,
    letters: str,
    separators: str,
) -> None:
    """Write the pronunciations that `seqmodels align multilingual` would use for a corpus.

    Words that have none come first, as comments for the user to complete.
    """
    if os.path.lexists(out):
        raise FileError(out, "exists, and may have corrections in it; name a new file")
    vocabulary = LanguageVocabulary(Language(language, lexicon, letters, separators))
    found = read_named_or_recording(corpus, allow_commands)
    texts = vocabulary.normaliser().read(u.text or " ".join(u.words) for u in found.utterances)
    entries = dict(sorted(vocabulary.lexicon_of(texts).items()))
    missing = [f"# {word}\t\n" for word, entry in entries.items() if not entry]
    lines = [f"{word}\t{' '.join(phones)}\n" for word in entries for phones in entries[word]]
    with write_atomically(Path(out)) as temporary:
        temporary.write_text("".join(missing + lines), encoding="utf-8")
    if missing:
        cure = "remove the # before each, and add its phones in IPA"
        log.warning("%d words have no pronunciation: %s", len(missing), cure)
    print(f"{len(entries) - len(missing)} words pronounced; see {out}")

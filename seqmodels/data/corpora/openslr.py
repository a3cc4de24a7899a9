"""LibriSpeech and Mini LibriSpeech (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0).

The publisher, OpenSLR, has an archive for each part, and language models and a lexicon apart.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.corpora.download import File, gather
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.utterance import Corpus

SITE = "https://www.openslr.org/resources"
# Each part's number there, and the MD5 that is published for its archive.
PARTS = {
    "train-clean-5": (31, "5df7d4e78065366204ca6845bb08f490"),
    "dev-clean-2": (31, "6d7ab67ac6a1d2c993d050e16d61080d"),
    "train-clean-100": (12, "2a93770f6d5c6c964bc36631d331a522"),
    "train-clean-360": (12, "c0e676e450a7ff2f54aeade5171606fa"),
    "train-other-500": (12, "d1a0fd59409feb2c614ce4d30c387708"),
    "dev-clean": (12, "42e2234ba48799c1f50f24a7926300a1"),
    "dev-other": (12, "c8d0bcc9cca99d4f8b62fcc847357931"),
    "test-clean": (12, "32fa31d27d2e1cad72775fee3f4849a9"),
    "test-other": (12, "fb5a50374b501bb3bac4815ee91d3135"),
}
LANGUAGE_MODEL, LEXICON = "3-gram.pruned.1e-7.arpa.gz", "librispeech-lexicon.txt"


def read_parts(name: str, root: str | Path | None, splits: Mapping[str, Sequence[str]]) -> Corpus:
    """`splits` names the parts in each. A chapter is a session: it was recorded in one go."""
    parts = {part: split for split, names in splits.items() for part in names}
    if len(parts) < sum(map(len, splits.values())):
        raise SeqmodelsError(f"a part of {name} is named in two splits: {dict(splits)}")
    folder = Path(root) if root else _located(name, list(parts))
    utterances, problems = [], []
    for part, split in parts.items():
        places = [
            place for place in (folder / part, folder / "LibriSpeech" / part) if place.is_dir()
        ]
        if not places:
            raise FileError(folder, f"has no folder {part}")
        found = read_corpus(places[0])
        utterances += [
            replace(u, split=split, subset=part, session=u.audio.parent.name)
            for u in found.utterances
        ]
        problems += found.problems
    lexicon = folder / LEXICON if (folder / LEXICON).is_file() else None
    return Corpus(name, utterances, lexicon, _language_model(folder), problems)


def _language_model(folder: Path) -> Path | None:
    return next(iter(sorted(folder.glob("*.arpa*"))), None)


def _located(name: str, parts: list[str]) -> Path:
    if unknown := [part for part in parts if part not in PARTS]:
        raise SeqmodelsError(f'there is no part "{unknown[0]}"; choose from {", ".join(PARTS)}')
    archives = [File(p, f"{SITE}/{PARTS[p][0]}/{p}.tar.gz", PARTS[p][1], True) for p in parts]
    texts = [File(file, f"{SITE}/11/{file}") for file in (LEXICON, LANGUAGE_MODEL)]
    return gather(name, archives, texts)

"""Loading of LibriSpeech and Mini LibriSpeech (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0).

OpenSLR publishes one archive for each part, and the language models and lexicon separately.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.corpora.download import Source, locate_parts
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.utterance import Corpus

SITE = "https://www.openslr.org/resources"
# Each part's OpenSLR resource number, and the published MD5 of its archive.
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
    """Read parts of LibriSpeech as one corpus, locating or downloading them if `root` is None.

    `splits` lists the parts in each split. Each chapter is treated as one recording session.
    """
    parts = {part: split for split, names in splits.items() for part in names}
    if len(parts) < sum(map(len, splits.values())):
        raise SeqmodelsError(f"a part of {name} is named in two splits: {dict(splits)}")
    folder = Path(root) if root else _locate_or_download(name, list(parts))
    utterances, problems = [], []
    for part, split in parts.items():
        part_folder = folder / part if (folder / part).is_dir() else folder / "LibriSpeech" / part
        if not part_folder.is_dir():
            raise FileError(folder, f"has no folder {part}")
        found = read_corpus(part_folder)
        for u in found.utterances:
            utterances.append(replace(u, split=split, subset=part, session=u.audio.parent.name))
        problems += found.problems
    lexicon = folder / LEXICON if (folder / LEXICON).is_file() else None
    language_model = min(folder.glob("[!.]*.arpa*"), default=None)
    return Corpus(name, utterances, lexicon, language_model, problems)


def _locate_or_download(name: str, parts: list[str]) -> Path:
    if unknown := [part for part in parts if part not in PARTS]:
        raise SeqmodelsError(f'there is no part "{unknown[0]}"; choose from {", ".join(PARTS)}')
    archives = []
    for part in parts:
        url, md5 = f"{SITE}/{PARTS[part][0]}/{part}.tar.gz", PARTS[part][1]
        archives.append(Source(part, url, files=f"{part}/.*", md5=md5, subfolder=part))
    texts = [Source(file, f"{SITE}/11/{file}") for file in (LEXICON, LANGUAGE_MODEL)]
    return locate_parts(name, archives, texts)

"""A reader of Sphinx corpora: `etc/NAME_train.transcription`, `.fileids` and audio in `wav/`."""

import re
from collections import defaultdict, deque
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.fields import BadRow
from seqmodels.data.corpora.paths import fold_name, split_of
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

_VARIANT_NUMBER = re.compile(r"(?<=\S)\(\d+\)")


def read_sphinx(transcription: Path, corpus: CorpusBuilder) -> None:
    """Add the utterances of a Sphinx `.transcription` file to the corpus being built.

    Each line is `<s> WORDS </s> (id)`. The audio path is the line of `.fileids` that ends in that
    id, and the speaker is the audio's folder.
    """
    folder = transcription.parent
    listing = corpus.find(transcription.stem + ".fileids", folder)
    listed = listing.is_file()
    paths: dict[str, deque[tuple[int, str]]] = defaultdict(deque)
    for number, line in enumerate(read_lines(listing) if listed else [], 1):
        if name := line.strip().replace("\\", "/"):
            paths[_key(name)].append((number, name))

    split = split_of(transcription.stem)
    folders = (folder.parent / "wav", folder / "wav", folder, folder.parent)
    for number, line in enumerate(read_lines(transcription), 1):
        if not line.strip():
            continue
        with corpus.row(transcription, number):
            text, bracket, rest = line.strip().rpartition("(")
            if not (bracket and rest.endswith(")") and (label := rest[:-1].strip())):
                raise BadRow("does not end with the utterance's id in brackets")
            if listed and not paths[_key(label)]:
                raise BadRow(f'"{label}" has no line of its own in {listing.name}')
            name = paths[_key(label)].popleft()[1] if listed else label
            text, audio = _VARIANT_NUMBER.sub("", text), corpus.find(name, *folders)
            speaker = Path(name).parent.name
            corpus.add(Utterance(label, audio, split_words(text), speaker, split, text=text))
    for number, name in sorted(row for rows in paths.values() for row in rows):
        cause = f'"{name}" has no line in {transcription.name}'
        corpus.problems.append(FileError(listing, cause, number))


def _key(name: str) -> str:
    """Return the case-folded last component of a path, by which Sphinx ids are matched."""
    return fold_name(name.rpartition("/")[2])

"""The corpora that training can name. Each comes with every utterance in train, valid or test."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from seqmodels.base.constraints import NonNegativeInt, PositiveInt
from seqmodels.data.corpora.download import Source, Unavailable, checksum, locate
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.corpora.openslr import read_parts
from seqmodels.data.corpora.splits import Speakers, assign_splits
from seqmodels.data.utterance import Corpus

log = logging.getLogger(__name__)

FSDD = Source(
    "fsdd",
    "https://github.com/Jakobovski/free-spoken-digit-dataset/archive/"
    "26eb9aaf76e81b692f806f9140c2d2777410d7a1.tar.gz",
    r"recordings/\d_[a-z]+_\d+\.wav",
    "4002365f6368cc1ce7a82f458466ae62be97fd2fb750b39c1a11fc0dbc436eaf",
)
AN4 = Source(
    "an4",
    "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz",
    r"LICENSE|etc/an4(\.dic|\.lm|_(train|test)\.(fileids|transcription))|wav/\w+/\w+/[\w-]+\.wav",
    "fe35512156ea53b14445199c56aad45ef91ce6e94d99f7a203c84b0cd4da83fc",
)


def fsdd(
    root: str | Path | None = None,
    test_speaker: Speakers = None,
    fallback: bool = True,
    valid_speaker: Speakers = None,
) -> Corpus:
    """The Free Spoken Digit Dataset: its official split, or all of `test_speaker`'s clips as test.

    With `fallback`, and no root or speaker given, the synthetic digits stand in for a corpus that
    can be neither found nor downloaded. The result's name then says "synthetic".
    """
    try:
        corpus = read_corpus(locate(FSDD) if root is None else root)
    except Unavailable as error:
        if not fallback or test_speaker is not None or valid_speaker is not None:
            raise
        log.warning(
            "%s\nUsing SYNTHETIC digits instead: these results are not on real speech.", error
        )
        return synthetic()
    return assign_splits(_named(corpus, FSDD, root), test_speaker, valid_speaker)


def an4(root: str | Path | None = None) -> Corpus:
    """CMU's AN4 with its official test set, its lexicon and its flat unigram model."""
    return assign_splits(_named(read_corpus(locate(AN4) if root is None else root), AN4, root))


def _named(corpus: Corpus, source: Source, root: str | Path | None) -> Corpus:
    """Results on other speech must not pass for those on a public corpus."""
    if root is None or checksum(Path(corpus.name), source.files) == source.checksum:
        return replace(corpus, name=source.name)
    log.info("%s is not %s as published, so it is reported under its path", root, source.name)
    return corpus


def mini_librispeech(root: str | Path | None = None, valid_speaker: Speakers = None) -> Corpus:
    """Five hours of read English. `dev-clean-2` is the test set, so training speakers validate."""
    parts = {"train": ["train-clean-5"], "test": ["dev-clean-2"]}
    return assign_splits(read_parts("mini_librispeech", root, parts), None, valid_speaker)


def librispeech(
    root: str | Path | None = None,
    train: Sequence[str] = ("train-clean-100", "train-clean-360", "train-other-500"),
    valid: Sequence[str] = ("dev-clean",),
    test: Sequence[str] = ("test-clean",),
) -> Corpus:
    """The full corpus, or the named parts of it."""
    parts = {"train": train, "valid": valid, "test": test}
    return assign_splits(read_parts("librispeech", root, parts))


def synthetic(
    n_speakers: PositiveInt = 8,
    repeats: PositiveInt = 5,
    max_words: PositiveInt = 1,
    sample_rate: PositiveInt = 8000,
    seed: NonNegativeInt = 0,
) -> Corpus:
    """Digits spoken by our synthesiser, as `synthetic_corpus` makes them."""
    from seqmodels.data.synthetic.corpus import synthetic_corpus

    corpus = synthetic_corpus(n_speakers, repeats, max_words, sample_rate, seed)
    return assign_splits(replace(corpus, name="synthetic"))


def folder(
    root: str | Path,
    allow_commands: bool = False,
    test_speaker: Speakers = None,
    valid_speaker: Speakers = None,
) -> Corpus:
    """Your own manifest or folder, in any layout that `read_corpus` knows."""
    return assign_splits(read_corpus(root, allow_commands), test_speaker, valid_speaker)


def corpus_path(name: str | Path) -> Path:
    """Where `fsdd` or `an4` is, unless a file or folder has that name. Anything else is a path."""
    sources = {source.name: source for source in (FSDD, AN4)}
    return (
        locate(sources[str(name)]) if name in sources and not os.path.exists(name) else Path(name)
    )


def read_named(name: str | Path, allow_commands: bool = False) -> Corpus:
    """A manifest, a folder, `fsdd` or `an4`, with only the splits that it gives itself.

    The two LibriSpeech corpora come with the splits that training gives them.
    """
    for corpus in (mini_librispeech, librispeech):
        if name == corpus.__name__ and not os.path.exists(name):
            return corpus()
    return read_corpus(corpus_path(name), allow_commands)

"""Loaders of the public, synthetic and user's corpora that training selects with `data=NAME`.

Their arguments are the config keys in `conf/data`. Each assigns every utterance to train, valid or
test. Without a `root`, a public corpus is looked for in `$SEQMODELS_DATA/NAME`, then in the cache
folder, and otherwise downloaded into the cache. `SEQMODELS_OFFLINE=1` forbids downloads.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from seqmodels.base.constraints import NonNegativeInt, PositiveInt
from seqmodels.data.corpora.download import Source, checksum, locate
from seqmodels.data.corpora.layouts import read_corpus, read_recording
from seqmodels.data.corpora.openslr import read_parts
from seqmodels.data.corpora.paths import is_audio
from seqmodels.data.corpora.splits import Speakers, assign_splits
from seqmodels.data.synthetic.corpus import synthetic_corpus
from seqmodels.data.utterance import Corpus

log = logging.getLogger(__name__)

DIGITS = Path(__file__).with_name("digits") / "digits.csv"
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


def digits(
    root: None = None, test_speaker: Speakers = None, valid_speaker: Speakers = None
) -> Corpus:
    """Load the package's copy of the Free Spoken Digit Dataset, compressed with Opus to 4 MB.

    It has the same 3,000 clips and splits as `fsdd`, which is by Zohar Jackson and contributors,
    under CC BY-SA 4.0.

    Args:
        root: Always None. A config that sets `data.root` reads that corpus instead of this one.
        test_speaker: A speaker, or a list of them, whose clips form the test set. By default the
            official test set is used: takes 0 to 4.
        valid_speaker: A speaker, or a list of them, whose clips form the validation set. By
            default a tenth of the training clips is held out.

    Returns:
        The corpus, with every utterance in train, valid or test.
    """
    return assign_splits(replace(read_corpus(DIGITS), name="digits"), test_speaker, valid_speaker)


def fsdd(
    root: str | Path | None = None, test_speaker: Speakers = None, valid_speaker: Speakers = None
) -> Corpus:
    """Load the Free Spoken Digit Dataset: 3,000 digits by 6 speakers at 8 kHz (27 MB).

    The dataset is by Zohar Jackson and contributors, under CC BY-SA 4.0.

    Args:
        root: The corpus's folder. By default it is found in `$SEQMODELS_DATA/fsdd` or the cache,
            or downloaded. If the files differ from the published ones, the corpus is named by
            this path.
        test_speaker: A speaker, or a list of them, whose clips form the test set. By default the
            official test set is used: takes 0 to 4.
        valid_speaker: A speaker, or a list of them, whose clips form the validation set. By
            default a tenth of the training clips is held out.

    Returns:
        The corpus, with every utterance in train, valid or test.
    """
    return assign_splits(_read_public(FSDD, root), test_speaker, valid_speaker)


def an4(root: str | Path | None = None) -> Corpus:
    """Load CMU's AN4: 1,078 utterances of letters, numbers and commands at 16 kHz (92 MB).

    Args:
        root: The corpus's folder. By default it is found in `$SEQMODELS_DATA/an4` or the cache, or
            downloaded. If the files differ from the published ones, the corpus is named by this
            path.

    Returns:
        The corpus, with its lexicon, its uniform unigram model and its official test set of 130
        utterances. A tenth of the training speakers is held out for validation.
    """
    return assign_splits(_read_public(AN4, root))


def _read_public(source: Source, root: str | Path | None) -> Corpus:
    """Read a public corpus under its name, unless the files at a user's `root` fail its checksum.

    This keeps results on other data from being reported as results on the public corpus.
    """
    corpus = read_corpus(locate(source) if root is None else root)
    if root is None or checksum(Path(corpus.name), source.files) == source.checksum:
        return replace(corpus, name=source.name)
    log.info("%s is not %s as published, so it is reported under its path", root, source.name)
    return corpus


def mini_librispeech(root: str | Path | None = None, valid_speaker: Speakers = None) -> Corpus:
    """Load Mini LibriSpeech: 5.3 hours of read English for training, and 2 hours for testing.

    The corpus is OpenSLR 31, by Panayotov, Chen, Povey and Khudanpur, under CC BY 4.0.

    Args:
        root: A folder that contains `train-clean-5` and `dev-clean-2`, and optionally
            `librispeech-lexicon.txt` and an `*.arpa*` file. By default the corpus is found in
            `$SEQMODELS_DATA/mini_librispeech` or the cache, or downloaded with LibriSpeech's
            lexicon and pruned trigram model.
        valid_speaker: A speaker, or a list of them, whose utterances form the validation set. By
            default a tenth of the training speakers is held out.

    Returns:
        The corpus, with `dev-clean-2` as its test set.
    """
    parts = {"train": ["train-clean-5"], "test": ["dev-clean-2"]}
    return assign_splits(read_parts("mini_librispeech", root, parts), None, valid_speaker)


def librispeech(
    root: str | Path | None = None,
    train: Sequence[str] = ("train-clean-100", "train-clean-360", "train-other-500"),
    valid: Sequence[str] = ("dev-clean",),
    test: Sequence[str] = ("test-clean",),
) -> Corpus:
    """Load LibriSpeech, or chosen parts of it: 960 hours of read English at 16 kHz (60 GB).

    The corpus is OpenSLR 12, by Panayotov, Chen, Povey and Khudanpur, under CC BY 4.0.

    Args:
        root: A folder that contains the parts' folders, and optionally `librispeech-lexicon.txt`
            and an `*.arpa*` file. By default the corpus is found in `$SEQMODELS_DATA/librispeech`
            or the cache, or downloaded with its lexicon and pruned trigram model.
        train: The parts to train on. By default `train-clean-100`, `train-clean-360` and
            `train-other-500`.
        valid: The parts to validate on. By default `dev-clean`.
        test: The parts to test on. By default `test-clean`.

    Returns:
        The corpus, with each utterance's part as its `subset` and its chapter as its `session`.
    """
    parts = {"train": train, "valid": valid, "test": test}
    return assign_splits(read_parts("librispeech", root, parts))


def synthetic(
    n_speakers: PositiveInt = 8,
    repeats: PositiveInt = 5,
    max_words: PositiveInt = 1,
    sample_rate: PositiveInt = 8000,
    seed: NonNegativeInt = 0,
) -> Corpus:
    """Generate a corpus of digits with the formant synthesiser, and hold out test and valid sets.

    Args:
        n_speakers: The number of voices. Default 8.
        repeats: The number of each speaker's utterances that start with each digit. Default 5.
        max_words: The most digits in an utterance. Default 1.
        sample_rate: The sample rate in Hz, at least 8000. Default 8000.
        seed: The random seed of the voices and the audio. Default 0.

    Returns:
        The corpus, with every utterance in train, valid or test.
    """
    return assign_splits(synthetic_corpus(n_speakers, repeats, max_words, sample_rate, seed))


def folder(
    root: str | Path,
    allow_commands: bool = False,
    test_speaker: Speakers = None,
    valid_speaker: Speakers = None,
) -> Corpus:
    """Load your own corpus, in any layout that `read_corpus` supports, and complete its splits.

    A test or validation set that the corpus lacks is held out from training. It is a tenth of the
    speakers if there are enough (5 for test, 10 for validation), and otherwise a tenth of the
    utterances. The choice depends on neither the seed nor the order of the rows.

    Args:
        root: A manifest file or a corpus folder.
        allow_commands: Whether to run the shell commands that a Kaldi `wav.scp` or a Lhotse
            manifest gives as audio sources. Default False.
        test_speaker: A speaker, or a list of them, whose utterances replace the corpus's test set.
            Default None.
        valid_speaker: A speaker, or a list of them, whose utterances replace the corpus's
            validation set. Default None.

    Returns:
        The corpus, with every utterance in train, valid or test.
    """
    return assign_splits(read_corpus(root, allow_commands), test_speaker, valid_speaker)


def corpus_path(name: str | Path) -> Path:
    """Resolve "digits", "fsdd" or "an4" to that corpus's path, downloading it if necessary.

    Any other name, and the name of an existing file or folder, is returned as a path.
    """
    sources = {source.name: source for source in (FSDD, AN4)}
    if os.path.exists(name) or name not in ("digits", *sources):
        return Path(name)
    return DIGITS if name == "digits" else locate(sources[str(name)])


def read_named(name: str | Path, allow_commands: bool = False) -> Corpus:
    """Read a corpus given by its path or by the name of a public corpus.

    A path, "digits", "fsdd" and "an4" have only the splits that the corpus itself defines.
    "librispeech" and "mini_librispeech" have the train, valid and test sets of the loaders of those
    names.
    """
    for corpus in (mini_librispeech, librispeech):
        if name == corpus.__name__ and not os.path.exists(name):
            return corpus()
    return read_corpus(corpus_path(name), allow_commands)


def read_named_or_recording(name: str, allow_commands: bool = False) -> Corpus:
    """Read a corpus as `read_named` does, or one recording with the transcript beside it."""
    is_recording = is_audio(Path(name)) and not os.path.isdir(name)
    return read_recording(Path(name)) if is_recording else read_named(name, allow_commands)

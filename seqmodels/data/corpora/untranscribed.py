"""Reading of the recordings that a machine is to transcribe."""

import logging
import os
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.corpora.aligner_files import without_aligner_files
from seqmodels.data.corpora.builder import CorpusBuilder, Skipped
from seqmodels.data.corpora.folders import find_companions, speakers_by_folder
from seqmodels.data.corpora.named import read_named
from seqmodels.data.corpora.paths import is_audio, list_files, list_folder, safe_id, splits_by_name
from seqmodels.data.corpora.transcripts import TRANSCRIPT_SUFFIXES, find_textgrid, read_textgrid_of
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)


def read_untranscribed(name: str, allow_commands: bool = False) -> Corpus:
    """Return a corpus with an utterance, without words, for a recording or each one in a folder.

    A recording's folder is its speaker, and a TextGrid of its name is noted for its tiers. Any
    other corpus, such as a manifest, is read as usual, so that it keeps its speakers and times.
    """
    path = Path(os.path.abspath(os.path.expanduser(name)))
    if path.is_dir():
        corpus, (files, closed) = CorpusBuilder(path), list_files(path)
        corpus.problems += [Skipped(p, "cannot be opened: permission denied") for p in closed]
        recordings = list(filter(is_audio, files))
    elif not is_audio(path):
        return read_named(name, allow_commands)
    elif path.is_file():
        corpus, recordings = CorpusBuilder(path.parent), [path]
        files = sorted({path, *list_folder(path.parent)})
    else:
        raise FileError(name, "no such file")
    if not recordings:
        raise FileError(name, "contains no recordings")
    companions = find_companions(without_aligner_files(files))
    splits = splits_by_name(corpus.root, (audio.parent for audio in recordings))
    speakers = speakers_by_folder(corpus.root, splits)
    for audio in recordings:
        with corpus.row(audio, audio=audio):
            if textgrid := find_textgrid(companions[audio]):
                read_textgrid_of(audio, textgrid)  # a damaged one is reported before the long work
            corpus.add(Utterance("", audio, (), speakers[audio.parent], textgrid=textgrid))
    for problem in corpus.problems:
        log.warning("%s", problem)
        if isinstance(problem, Skipped) and problem.audio:
            problem.id = safe_id(corpus.default_id(problem.audio))
    beside = (file for audio in recordings for file in companions[audio])
    if unused := [file.name for file in beside if file.suffix.lower() in TRANSCRIPT_SUFFIXES]:
        log.warning("The words in %s are not used, because of --transcribe", format_list(unused, 3))
    return Corpus(str(path), corpus.utterances, problems=corpus.problems)

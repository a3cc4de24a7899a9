"""`seqmodels align`: force-align a corpus or a recording, and write TextGrids, CTM and tables."""

import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from seqmodels.aligner.output import TABLE, Style, check_not_written, write_alignments
from seqmodels.aligner.pipeline import Aligner
from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.base.errors import FileError, format_list
from seqmodels.cli.recognise import open_recogniser, read_utterances
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.folders import read_transcribed, reject_unusable_transcripts
from seqmodels.data.corpora.paths import fold_name, is_audio, list_folder
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.evaluation import report_failures

log = logging.getLogger(__name__)

BAR = "Aligning {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"


def align(
    corpus: str, allow_commands: bool, out: str, as_typed: bool, flags: bool, **model: Any
) -> int:
    """Run `seqmodels align`. Return the exit status, which is 1 if no clip could be aligned."""
    check_not_written(Path(out))
    is_recording = is_audio(Path(corpus)) and not os.path.isdir(corpus)
    recording = _recording(Path(corpus)) if is_recording else None
    aligner = Aligner(recogniser := open_recogniser(**model))
    if recording:
        utterances = recording.spelled_as(recogniser.lexicon).utterances
    else:
        utterances = read_utterances(corpus, allow_commands, recogniser)
    clips, texts = list(map(Clip, utterances)), aligner.tokens(utterances)
    _report_unknown(texts, vocabulary := aligner.vocabulary)
    with tqdm(total=len(clips), bar_format=BAR, disable=None, leave=False, smoothing=0) as bar:
        results = aligner.align(clips, texts, lambda n: bar.update(min(n, bar.total - bar.n)))
    report_failures(ClipSet(clips), results)
    aligned_words = {word.text for result in results for word in result.words}
    guessed = {word: vocabulary.entries[word] for word in vocabulary.guessed & aligned_words}
    write_alignments(Path(out), utterances, results, guessed, Style(as_typed, flags))
    if guessed:
        noun = "pronunciation" if len(guessed) == 1 else "pronunciations"
        log.info("Guessed %d %s; see %s", len(guessed), noun, Path(out, "guessed.txt"))
    if n_flags := sum(len(result.flags) for result in results):
        noun = "stretch" if n_flags == 1 else "stretches"
        log.info("Flagged %d %s; see %s", n_flags, noun, Path(out, "flags.csv"))
    statuses = Counter(result.status for result in results)
    counts = ", ".join(f"{n} {status}" for status, n in statuses.most_common())
    print(f"{counts}; see {Path(out, TABLE)}")
    return int(all(result.failed for result in results))


def _recording(audio: Path) -> Corpus:
    """Return a corpus of one audio file, transcribed by the file of the same name beside it."""
    if not audio.is_file():
        raise FileError(audio, "no such file")
    audio, name = Path(os.path.abspath(audio)), fold_name(audio.stem) + "."
    namesakes = (p for p in list_folder(audio.parent) if fold_name(p.name).startswith(name))
    files = [audio, *(p for p in namesakes if not is_audio(p))]
    if not read_transcribed(files, found := CorpusBuilder(audio.parent)):
        reject_unusable_transcripts(files)
        cause = f"has no transcript beside it: type its words into {audio.stem}.txt"
        raise FileError(audio, f"{cause}, or give a .TextGrid, .eaf, .srt or .vtt of that name")
    if not found.utterances:
        raise found.problems[0]
    for problem in found.problems:
        log.warning("%s", problem)
    return Corpus(audio.name, found.utterances)


def _report_unknown(texts: list[list[Token]], vocabulary: Vocabulary) -> None:
    """Warn of words with no pronunciation, which a model of any speech (garbage) aligns instead."""
    counts = Counter(word for tokens in texts for token in tokens for word in token.readings[0])
    unknown = (pair for pair in counts.most_common() if pair[0] not in vocabulary.variants)
    if missing := [f"{word} ({n})" for word, n in unknown if not is_marker(word)]:
        log.warning("The garbage model stands in for unknown words: %s", format_list(missing))

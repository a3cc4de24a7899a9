"""`seqmodels align`: force-align a corpus or a recording, and write TextGrids, CTM and tables."""

import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from seqmodels.aligner.output import NO_TRANSCRIPT, Style, check_not_written, write_alignments
from seqmodels.aligner.pipeline import Aligner
from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.base.errors import format_list
from seqmodels.cli.recognise import open_recogniser
from seqmodels.data.corpora.aligner_files import FLAGS, GUESSED, TABLE
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.corpora.layouts import read_recording
from seqmodels.data.corpora.named import read_named
from seqmodels.data.corpora.paths import is_audio
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.evaluation import report_failures

log = logging.getLogger(__name__)

BAR = "Aligning {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"


def align(
    corpus: str, allow_commands: bool, out: str, as_typed: bool, flags: bool, **model: Any
) -> int:
    """Run `seqmodels align`. Return the exit status, which is 1 if any recording failed."""
    check_not_written(Path(out))
    is_recording = is_audio(Path(corpus)) and not os.path.isdir(corpus)
    found = read_recording(Path(corpus)) if is_recording else read_named(corpus, allow_commands)
    check_not_written(Path(out), found.utterances)
    skipped = [problem for problem in found.problems if isinstance(problem, Skipped)]
    aligner = Aligner(recogniser := open_recogniser(**model))
    utterances = found.spelled_as(recogniser.lexicon).utterances
    clips, texts = list(map(Clip, utterances)), aligner.tokens(utterances)
    _report_unknown(texts, vocabulary := aligner.vocabulary)
    with tqdm(total=len(clips), bar_format=BAR, disable=None, leave=False, smoothing=0) as bar:
        results = aligner.align(clips, texts, lambda n: bar.update(min(n, bar.total - bar.n)))
    report_failures(ClipSet(clips), results)
    aligned_words = {word.text for result in results for word in result.words}
    guessed = {word: vocabulary.entries[word] for word in vocabulary.guessed & aligned_words}
    write_alignments(Path(out), utterances, results, guessed, Style(as_typed, flags), skipped)
    if guessed:
        noun = "pronunciation" if len(guessed) == 1 else "pronunciations"
        log.info("Guessed %d %s; see %s", len(guessed), noun, Path(out, GUESSED))
    if n_flags := sum(len(result.flags) for result in results):
        noun = "stretch" if n_flags == 1 else "stretches"
        log.info("Flagged %d %s; see %s", n_flags, noun, Path(out, FLAGS))
    statuses = Counter([result.status for result in results] + [NO_TRANSCRIPT] * len(skipped))
    counts = ", ".join(f"{n} {status}" for status, n in statuses.most_common())
    print(f"{counts}; see {Path(out, TABLE)}")
    return int(bool(skipped) or any(result.failed for result in results))


def _report_unknown(texts: list[list[Token]], vocabulary: Vocabulary) -> None:
    """Warn of words with no pronunciation, which a model of any speech (garbage) aligns instead."""
    counts = Counter(word for tokens in texts for token in tokens for word in token.readings[0])
    unknown = (pair for pair in counts.most_common() if pair[0] not in vocabulary.variants)
    if missing := [f"{word} ({n})" for word, n in unknown if not is_marker(word)]:
        log.warning("The garbage model stands in for unknown words: %s", format_list(missing))

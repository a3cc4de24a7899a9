"""`seqmodels align`: force-align a corpus or a recording, and write its tiers and tables."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from seqmodels.aligner.formats import machine_notice
from seqmodels.aligner.language import Language, language_for
from seqmodels.aligner.output import NO_TRANSCRIPT, Style, check_not_written, write_alignments
from seqmodels.aligner.pipeline import Aligner
from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.cli.machine_transcripts import with_machine_transcripts
from seqmodels.cli.recognise import open_recogniser
from seqmodels.data.corpora.aligner_files import FLAGS, GUESSED, REPORT, TABLE, TRANSCRIPTS
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.corpora.named import read_named_or_recording
from seqmodels.data.corpora.untranscribed import read_untranscribed
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.evaluation import report_failures

log = logging.getLogger(__name__)

BAR = "Aligning {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"


def align(
    corpus: str,
    allow_commands: bool,
    out: str,
    as_typed: bool,
    flags: bool,
    file_format: str,
    confidences: bool,
    transcriber: str | None,
    language: str | None,
    adapt: bool,
    **model: Any,
) -> int:
    """Run `seqmodels align`. Return the exit status, which is 1 if any recording failed."""
    machine = None if transcriber is None else f"machine ({transcriber})"
    check_not_written(Path(out), style := Style(as_typed, flags, file_format, confidences, machine))
    found = (read_untranscribed if machine else read_named_or_recording)(corpus, allow_commands)
    check_not_written(Path(out), style, found.utterances)
    aligner = _open_aligner(language, **model)
    if transcriber is not None:
        spoken = aligner.language.g2p.language if aligner.language else language
        spoken = spoken or ("en" if model["checkpoint"] == "english" else None)
        found = with_machine_transcripts(
            found, transcriber, spoken, model["device"], model["trust"]
        )
    skipped = [problem for problem in found.problems if isinstance(problem, Skipped)]
    utterances = found.spelled_as(aligner.recogniser.lexicon).utterances
    clips, texts = list(map(Clip, utterances)), aligner.tokens(utterances)
    _report_unknown(texts, vocabulary := aligner.vocabulary)
    if adapt:
        aligner.adapt(clips, texts)
    with tqdm(total=len(clips), bar_format=BAR, disable=None, leave=False, smoothing=0) as bar:
        results = aligner.align(clips, texts, lambda n: bar.update(min(n, bar.total - bar.n)))
    report_failures(ClipSet(clips), results)
    aligned_words = {word.text for result in results for word in result.words}
    guessed = {word: vocabulary.entries[word] for word in vocabulary.guessed & aligned_words}
    write_alignments(Path(out), utterances, results, guessed, style, skipped)
    if machine and utterances:
        log.info("%s; see %s", machine_notice(machine), Path(out, TRANSCRIPTS))
    if guessed:
        noun = "pronunciation" if len(guessed) == 1 else "pronunciations"
        log.info("Guessed %d %s; see %s", len(guessed), noun, Path(out, GUESSED))
    if n_flags := sum(len(result.flags) for result in results):
        noun = "stretch" if n_flags == 1 else "stretches"
        log.info("Flagged %d %s; see %s", n_flags, noun, Path(out, FLAGS))
    statuses = Counter([result.status for result in results] + [NO_TRANSCRIPT] * len(skipped))
    counts = ", ".join(f"{n} {status}" for status, n in statuses.most_common())
    print(f"{counts}; see {Path(out, TABLE)} and {Path(out, REPORT)}")
    return int(bool(skipped) or any(result.failed for result in results))


def _open_aligner(
    code: str | None, lexicon: str | None, letters: str, separators: str, **model: Any
) -> Aligner:
    """Load the model, and give the user's lexicon to its language or else to the model itself."""
    recogniser = open_recogniser(**model)
    if language := language_for(recogniser, code):
        return Aligner(recogniser, language=Language(language.code, lexicon, letters, separators))
    if letters or separators:
        raise SeqmodelsError("--letters and --separators need the model multilingual")
    return Aligner(recogniser if lexicon is None else recogniser.with_grammar(lexicon=lexicon))


def _report_unknown(texts: list[list[Token]], vocabulary: Vocabulary) -> None:
    """Warn of words with no pronunciation, which a model of any speech (garbage) aligns instead."""
    counts = Counter(word for tokens in texts for token in tokens for word in token.readings[0])
    unknown = (pair for pair in counts.most_common() if pair[0] not in vocabulary.variants)
    if missing := [f"{word} ({n})" for word, n in unknown if not is_marker(word)]:
        log.warning("The garbage model stands in for unknown words: %s", format_list(missing))

"""`seqmodels align --transcribe MODEL`: transcripts from a recogniser, or from Whisper."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

from seqmodels.aligner.whisper import Whisper, is_whisper, whisper_code
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.cli.recognise import FILES_AT_ONCE
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import Recogniser

log = logging.getLogger(__name__)

Outcome = tuple[str, str]  # an utterance's text, and the problem if there is no text


def with_machine_transcripts(
    corpus: Corpus, model: str, language: str | None, device: str, trust: bool
) -> Corpus:
    """Return a copy of the corpus in which `model` has transcribed every utterance.

    An utterance that cannot be read, or in which no word is recognised, moves to `problems`.

    Args:
        corpus: The utterances, whose own words are ignored.
        model: A checkpoint, "english", or "hf:NAME" for a CTC or Whisper model.
        language: The code of the speech's language, if it is known.
        device: The PyTorch device.
        trust: Whether a checkpoint may run code from outside seqmodels.
    """
    if model == "english" and language and whisper_code(language) != "en":
        cause = f'english cannot transcribe the language "{language}"'
        raise SeqmodelsError(f"{cause}: try --transcribe hf:openai/whisper-small")
    if not is_whisper(model):
        outcomes = _by_recogniser(load(model, device, trust), corpus.utterances)
    elif language == "ipa":
        raise SeqmodelsError("Whisper writes ordinary spelling, not IPA: give the language's code")
    else:
        outcomes = _by_whisper(Whisper(model, language, device), corpus.utterances)
    utterances, problems = [], list(corpus.problems)
    for utterance, (text, problem) in zip(corpus.utterances, outcomes, strict=True):
        if words := split_words(text):
            utterances.append(replace(utterance, words=words, text=text, phones=None))
        else:
            cause = problem or f"{model} recognised no words"
            problems.append(skipped := Skipped(utterance.audio, cause, audio=utterance.audio))
            skipped.id = utterance.id
            log.warning("%s", skipped)
    return replace(corpus, utterances=utterances, problems=problems)


def _by_recogniser(recogniser: Recogniser, utterances: Sequence[Utterance]) -> Iterator[Outcome]:
    for first in range(0, len(utterances), FILES_AT_ONCE):
        speech = ClipSet(map(Clip, utterances[first : first + FILES_AT_ONCE]))
        for result in recogniser.recognise(recogniser.adapt(speech)):
            yield result.text, result.problem


def _by_whisper(whisper: Whisper, utterances: Sequence[Utterance]) -> Iterator[Outcome]:
    for u in tracked("transcribing", utterances):
        try:
            samples = read_audio(u.audio, whisper.sample_rate, u.start, u.end, u.channel)[0]
        except AudioError as error:
            yield "", error.cause
        else:
            yield whisper.transcribe(samples), ""

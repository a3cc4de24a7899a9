"""`seqmodels transcribe` and `seqmodels evaluate`."""

import json
import logging
from typing import Any

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.cli.transcript_output import TranscriptOutput, chosen_format
from seqmodels.data.text.lists import read_list
from seqmodels.data.utterance import Utterance
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.encoder import Encoder
from seqmodels.recogniser.loading import load
from seqmodels.recogniser.recogniser import HOTWORD_BOOST, Recogniser

log = logging.getLogger(__name__)

FILES_AT_ONCE = 256


def open_recogniser(
    checkpoint: str,
    device: str,
    trust: bool,
    rescore: str | None = None,
    adapt: bool = True,
    hotwords: str | None = None,
    boost: float | None = None,
    **grammar: Any,
) -> Recogniser:
    """Load a checkpoint, and apply the command line's decoding options."""
    if boost is not None and hotwords is None:
        raise SeqmodelsError("--boost applies to hot words; add --hotwords FILE")
    recogniser = load(checkpoint, device, trust)
    for part in () if adapt else list(recogniser.modules()):  # a combination has several
        if isinstance(part, Recogniser):
            part.adaptation = None
        elif isinstance(part, Encoder):
            part.speaker_share = 0.0
    changes = {k: v for k, v in grammar.items() if v is not None and (v or k != "garbage")}
    for key in {"words", "phrases"} & changes.keys():
        changes[key] = read_list(changes[key])
    recogniser = recogniser.with_grammar(**changes) if changes else recogniser
    recogniser = recogniser.with_rescoring(rescore) if rescore else recogniser
    if hotwords is None:
        return recogniser
    return recogniser.with_hotwords(
        read_list(hotwords), boost=HOTWORD_BOOST if boost is None else boost
    )


def read_utterances(
    corpus: str, allow_commands: bool, recogniser: Recogniser, split: str | None = "all"
) -> list[Utterance]:
    """Return the utterances of a corpus's split, spelled as in the recogniser's lexicon.

    A `split` of None means the test split if there is one, and otherwise all utterances.
    """
    from seqmodels.data.corpora.named import read_named

    found = read_named(corpus, allow_commands).spelled_as(recogniser.lexicon)
    split = split or ("test" if found.split("test") else "all")
    utterances = found.utterances if split == "all" else found.split(split)
    if not utterances:
        raise FileError(corpus, f"has no utterances in the split {split}")
    return utterances


def transcribe(
    audio: list[str],
    same_speaker: bool,
    n_best: int,
    as_json: bool,
    file_format: str | None,
    folder: str | None,
    rate: int | None = None,
    **model: Any,
) -> int:
    """Print or write the words of each audio file. Return 1 if any file failed, else 0."""
    if rate is not None:
        raise SeqmodelsError("--rate is for raw PCM on standard input (-); a file has its own")
    file_format = chosen_format(file_format, as_json)
    n_best, confidences = n_best if file_format == "json" else 1, file_format in ("json", "ctm")
    output = TranscriptOutput(audio, file_format, folder)
    recogniser, status = open_recogniser(**model), 0
    step = len(audio) if same_speaker else FILES_AT_ONCE
    for paths in (audio[first : first + step] for first in range(0, len(audio), step)):
        speakers = ["one"] * len(paths) if same_speaker else None
        speech = recogniser.adapt(ClipSet.of(paths, None, speakers))
        results = recogniser.recognise(speech, n_best, confidences)
        for path, result in zip(paths, results, strict=True):
            output.write(path, result)
            if result.status != "ok" or result.problem:
                log.warning("%s: %s: %s", path, result.status, result.problem)
            if result.failed:
                status = 1
    return status


def evaluate(
    corpus: str, allow_commands: bool, split: str | None, alone: bool, as_json: bool, **model: Any
) -> None:
    """Decode a split of a corpus, and print the word error rate of each speaker and of all."""
    from seqmodels.recogniser import evaluation

    recogniser = open_recogniser(**model)
    utterances = read_utterances(corpus, allow_commands, recogniser, split)
    speech = ClipSet((Clip(utterance, alone=alone) for utterance in utterances), FeatureCache())
    figures, results = evaluation.evaluate(recogniser, speech)
    evaluation.report_failures(speech, results)
    if as_json:
        print(json.dumps(figures))
        return
    for speaker, scores in figures["speakers"].items():
        print(f"{speaker}\t{scores['wer']:.2f}%\t{scores['errors']}/{scores['words']}")
    kinds = "substitutions", "deletions", "insertions"
    print(", ".join(f"{figures[kind]} {kind}" for kind in kinds))
    for name, scores in figures.get("subsets", {}).items():
        print(f"{name}: {evaluation.summary(scores)}")
    print(f"Word error rate: {evaluation.summary(figures)}")

"""Estimating pronunciation and optional-silence probabilities from forced alignments."""

from collections import Counter

import numpy as np

from seqmodels.base.distributed import sum_over_ranks
from seqmodels.decoding.transcript import word_spans
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.ops.graph import NONE
from seqmodels.stages.stage import Stage


def estimate_pronunciation_probs(stage: Stage) -> None:
    """Estimate pronunciation and optional-silence probabilities from forced alignments.

    The previous stage's model aligns the training set. This counts how often each pronunciation of
    a word is used, and how often a pause follows the word. The counts are stored in the recogniser,
    whose decoding graph is then weighted by them.

    Args:
        stage: The training stage, whose recogniser is changed in place.
    """
    topology, clips = stage.teacher.model.topology, stage.data.unadapted().clips
    pronunciations, pauses = Counter[tuple[str, tuple[int, ...]]](), Counter[str]()
    for paths in stage.alignments():
        for item, path in paths.items():
            units = topology.read_labels(path.labels)[0]
            # Skip a clip's last word: the clip's end says nothing about whether the speaker paused.
            for position, first, end in word_spans(path.labels, topology)[:-1]:
                word, word_units = clips[item].utterance.words[position], units[first:end]
                pronunciations[word, tuple(word_units[word_units != NONE].tolist())] += 1
                pauses[word] += int(np.any(units[end : end + 1] < GARBAGE))
    total = sum_over_ranks({"words": pronunciations, "pauses": pauses})
    stage.recogniser.habits = PronunciationProbs(dict(total["words"]), dict(+total["pauses"]))

"""The change that learns how words are really said."""

from collections import Counter

import numpy as np

from seqmodels.base.distributed import sum_over_ranks
from seqmodels.decoding.transcript import word_spans
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.ops.graph import NONE
from seqmodels.stages.stage import Stage


def estimate_pronunciation_probs(stage: Stage) -> None:
    """Count pronunciations and pauses in the teacher's alignments, for the search to weigh them."""
    topology, clips = stage.teacher.model.topology, stage.data.unadapted().clips
    said, paused = Counter[tuple[str, tuple[int, ...]]](), Counter[str]()
    for paths in stage.alignments():
        for item, path in paths.items():
            units = topology.read_labels(path.labels)[0]
            # A clip's last word is left out: a cut follows it, whatever the speaker did.
            for place, first, end in word_spans(path.labels, topology)[:-1]:
                word, own = clips[item].utterance.words[place], units[first:end]
                said[word, tuple(own[own != NONE].tolist())] += 1
                paused[word] += int(np.any(units[end : end + 1] < GARBAGE))
    total = sum_over_ranks({"said": said, "paused": paused})
    stage.recogniser.habits = PronunciationProbs(dict(total["said"]), dict(+total["paused"]))

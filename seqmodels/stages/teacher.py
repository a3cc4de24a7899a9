"""The model from before a stage's change, whose alignments the changed model learns from."""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.clips import ClipSet
from seqmodels.ops.batch import GraphBatch
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData


class Teacher:
    """Holds its own copy of the recogniser, which training leaves alone."""

    def __init__(self, recogniser: Recogniser, data: TrainingData) -> None:
        unchanging = recogniser.adaptation, recogniser.grammar, recogniser.lexicon
        self.recogniser = copy.deepcopy(recogniser, {id(part): part for part in unchanging}).eval()
        self.model, self._data = self.recogniser.model, data

    def speech(self, split: str = "train") -> ClipSet:
        return self._data.speech(self.recogniser, split)

    def clock(self, item: int, split: str = "train") -> FrameTimes:
        return FrameTimes.of(self.model, self._data.unadapted(split), item)

    def frames_under(self, pupil: AcousticModel, item: int, split: str = "train") -> np.ndarray:
        """The teacher's frame [T] at the middle of each of the pupil's."""
        middles = FrameTimes.of(pupil, self._data.unadapted(split), item).middles
        return self.clock(item, split).frames_at(middles)

    def alignments(self, items: Sequence[int], split: str = "train") -> dict[int, Alignment]:
        """Of those of the clips that have a path."""
        speech, variants = self.speech(split), self._data.variants(self.recogniser)
        transcripts = {item: speech.clips[item].utterance.words for item in items}
        weights = self.recogniser.weights
        return transcript_paths(self.model, speech, transcripts, variants, weights, pruned=True)

    @torch.no_grad()
    def likeliest_states(
        self, items: Sequence[int], count: int, split: str = "train"
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Each frame's `count` likeliest columns [T,K] given the text, and their shares [T,K]."""
        model, speech, found = self.model, self.speech(split), {}
        scale = 1 / self.recogniser.weights.lm_weight
        variants = self._data.variants(self.recogniser)
        for group in speech.groups(model.front_end.analysis, items):
            said = (speech.clips[item].utterance.words for item in group)
            graphs = GraphBatch.of([model.transcript_graph(w, variants, scale) for w in said])
            scores = model(*speech.features(group, model.front_end))
            posteriors = model.posteriors(scores, graphs, scale)
            shares, columns = posteriors.columns.cpu().topk(min(count, model.emission.n_columns))
            shares = shares / shares.sum(2, keepdim=True)
            for row, (item, length) in enumerate(zip(group, scores.lengths.tolist(), strict=True)):
                if length and posteriors.total[row].isfinite():
                    found[item] = columns[row, :length].numpy(), shares[row, :length].numpy()
        return found

"""`Teacher`: a frozen copy of the previous training stage's model, which supplies alignments."""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.clip_set import ClipSet
from seqmodels.ops.batch import GraphBatch
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData


class Teacher:
    """A frozen copy of the recogniser as the previous training stage left it, used to align clips.

    Attributes:
        recogniser: The copy, in evaluation mode.
        model: Its acoustic model.
    """

    def __init__(self, recogniser: Recogniser, data: TrainingData) -> None:
        shared = recogniser.adaptation, recogniser.grammar, recogniser.lexicon
        self.recogniser = copy.deepcopy(recogniser, {id(part): part for part in shared}).eval()
        self.model, self._data = self.recogniser.model, data

    def speech(self, split: str = "train") -> ClipSet:
        """Return a split's clips with this frozen model's speaker adaptation, if it has any."""
        return self._data.speech(self.recogniser, split)

    def frame_times(self, item: int, split: str = "train") -> FrameTimes:
        """Return the times of this frozen model's frames in the clip with index `item`."""
        return FrameTimes.of(self.model, self._data.unadapted(split), item)

    def frames_matching(self, model: AcousticModel, item: int, split: str = "train") -> np.ndarray:
        """Map each frame of another `model` to this one's frame at its middle, as indices `[T]`."""
        middles = FrameTimes.of(model, self._data.unadapted(split), item).middles
        return self.frame_times(item, split).frames_at(middles)

    def alignments(self, items: Sequence[int], split: str = "train") -> dict[int, Alignment]:
        """Force-align clips, and return a dict from clip index to alignment, omitting failures."""
        speech, variants = self.speech(split), self._data.variants(self.recogniser)
        transcripts = {item: speech.clips[item].utterance.words for item in items}
        weights = self.recogniser.weights
        return transcript_paths(self.model, speech, transcripts, variants, weights, pruned=True)

    @torch.no_grad()
    def top_posteriors(
        self, items: Sequence[int], count: int, split: str = "train"
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return the K = `count` most probable states at each frame, given each clip's transcript.

        The result maps a clip's index to the states' pdf-ids `[T, K]` and their renormalised
        posteriors `[T, K]`. Clips that cannot be aligned are omitted.
        """
        model, speech, found = self.model, self.speech(split), {}
        scale = 1 / self.recogniser.weights.lm_weight
        variants = self._data.variants(self.recogniser)
        for group in speech.groups(model.front_end.analysis, items):
            texts = (speech.clips[item].utterance.words for item in group)
            graphs = GraphBatch.of([model.transcript_graph(w, variants, scale) for w in texts])
            scores = model(*speech.features(group, model.front_end))
            posteriors = model.posteriors(scores, graphs, scale)
            shares, columns = posteriors.columns.cpu().topk(min(count, model.emission.n_columns))
            shares = shares / shares.sum(2, keepdim=True)
            for row, (item, length) in enumerate(zip(group, scores.lengths.tolist(), strict=True)):
                if length and posteriors.total[row].isfinite():
                    found[item] = columns[row, :length].numpy(), shares[row, :length].numpy()
        return found

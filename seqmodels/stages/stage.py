"""The first argument of every `change` and `supervision` that a recipe names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.transcript import Alignment
from seqmodels.emissions.frames import valid_frames
from seqmodels.features.clips import PRUNED_BATCH_FRAMES, ClipSet
from seqmodels.graphs.topology import LeftToRight
from seqmodels.objectives.base import Batch
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.stages.teacher import Teacher

# Makes a batch of a split's clips, with whatever the stage's objective learns from.
Supervision = Callable[[str, list[int]], Batch]


@dataclass
class Stage:
    """The recogniser to change and train, the data, and the teacher."""

    recogniser: Recogniser
    data: TrainingData
    teacher: Teacher

    @classmethod
    def starting_from(cls, recogniser: Recogniser, data: TrainingData) -> "Stage":
        """The teacher is the recogniser as it stands."""
        return cls(recogniser, data, Teacher(recogniser, data))

    @property
    def model(self) -> AcousticModel:
        return self.recogniser.model

    def hmm_topology(self, needed_by: str) -> LeftToRight:
        """The model's topology, for a change that builds on an HMM's states."""
        if not isinstance(topology := self.model.topology, LeftToRight):
            raise SeqmodelsError(
                f"{needed_by} needs an HMM's states, not {type(topology).__name__}"
            )
        return topology

    def restart_weights(self, lm_weight: float) -> None:
        """For a new kind of frame score, which the old decoding weights do not suit."""
        self.recogniser.weights = replace(self.recogniser.weights, lm_weight=lm_weight, penalty=0.0)

    def speech(self, split: str = "train") -> ClipSet:
        return self.data.speech(self.recogniser, split)

    def rank_batches(self) -> list[list[int]]:
        return self.data.rank_batches(self.model.front_end.analysis)

    @torch.no_grad()
    def frames(self, items: Sequence[int]) -> tuple[Tensor, Tensor]:
        """What the emission sees of these training clips [B,T,D], and their lengths [B]."""
        return self.model.encode(*self.speech().features(items, self.model.front_end))

    def concatenated_frames(self, items: Sequence[int]) -> Tensor:
        """The same, end to end [N,D]."""
        frames, lengths = self.frames(items)
        return frames[valid_frames(frames, lengths)]

    def alignments(self) -> Iterator[dict[int, Alignment]]:
        """The teacher's paths through this rank's training clips, a group at a time."""
        self.teacher.speech()  # all ranks must ask for it, even one that gets no group
        groups = self.data.rank_batches(self.model.front_end.analysis, PRUNED_BATCH_FRAMES // 2)
        return filter(None, map(self.teacher.alignments, tracked("aligning", groups)))

    def aligned_frames(self) -> Iterator[tuple[Tensor, list[Alignment]]]:
        """The same groups' frames end to end [N,D], with those paths."""
        for paths in self.alignments():
            yield self.concatenated_frames(list(paths)), list(paths.values())

"""A corpus as the DataLoaders that `Training` takes."""

import os
from collections.abc import Callable, Hashable
from functools import cached_property, partial

import lightning
import numpy as np

from seqmodels.data import corpora
from seqmodels.data.corpora.splits import assign_splits
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.decoding.search import MAX_SCORES
from seqmodels.features.speech import BATCH_FRAMES, PRUNED_BATCH_FRAMES, Speech
from seqmodels.objectives.base import Objective
from seqmodels.objectives.em import EM
from seqmodels.ops.ranks import rank_and_size
from seqmodels.stages.competition import competitors
from seqmodels.stages.data import TrainingData
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import state_targets, transcripts
from seqmodels.training.batches import BatchLoader, StoredBatches, loader_of

SUPERVISIONS: dict[str, Callable[[Stage], Supervision]] = {
    "graphs": transcripts,
    "competitors": competitors,
    "targets": state_targets,
}


class SpeechDataModule(lightning.LightningDataModule):
    """Batches of the recogniser's features, with what the objective of the Trainer's module needs.

    `corpus` is a manifest, a folder, "fsdd", "an4", or what `read_corpus` returns. Batches hold
    clips of like lengths, or with `batch_frames` random clips with about that many frames; fewer
    if an epoch would have under `min_batches`. The clips of `pool` batches are sorted together.
    """

    def __init__(
        self,
        corpus: Corpus | str | os.PathLike,
        recogniser: Recogniser,
        *,
        batch_frames: int | None = None,
        min_batches: int = 1,
        pool: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.corpus, self.recogniser, self.seed = corpus, recogniser, seed
        self.batch_frames, self.min_batches, self.pool = batch_frames, min_batches, pool
        self._supervisors: dict[Callable, Supervision] = {}
        # A recipe sets these, and `stage`.
        self.supervision: Callable[[Stage], Supervision] | None = None
        self.objective: Objective = EM()  # whose batches to make without a Trainer
        self.first_epoch = 0
        self.shortest: float | None = None  # seconds; train on only so much, in the shortest clips
        self.kept: dict[str, tuple[Hashable, StoredBatches]] = {}  # each split's, and what from

    @cached_property
    def stage(self) -> Stage:
        corpus = self.corpus
        if not isinstance(corpus, Corpus):
            corpus = corpora.read_named(os.fspath(corpus))
        corpus = assign_splits(corpus).spelled_as(self.recogniser.lexicon)
        return Stage.starting_from(self.recogniser, TrainingData(corpus, self.seed))

    def epoch_seed(self, epoch: int) -> int:
        """Each epoch draws afresh, so that a resumed run draws what an unbroken one does."""
        entropy = [self.seed, max(0, epoch - self.first_epoch)]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def setup(self, stage: str) -> None:
        """Speakers' transforms are shared out among the ranks, so all must ask for them at once."""
        for split in ("train", "valid"):
            self.stage.data.report_unusable(split, self.stage.model.front_end.analysis)
            self.stage.speech(split)
            if self._objective.needs == "targets":
                self.stage.teacher.speech(split)

    def train_dataloader(self) -> BatchLoader:
        # The order of EM's batches makes no difference.
        shuffles = not self.trainer or self.trainer.lightning_module.automatic_optimization
        return loader_of(self.batches("train"), self.epoch_seed if shuffles else None)

    def val_dataloader(self) -> BatchLoader | list:
        return loader_of(batches) if len(batches := self.batches("valid")) else []

    def batches(self, split: str) -> StoredBatches:
        """Stages that change neither the features nor the graphs share their batches."""
        model, speech = self.stage.model, self.stage.speech(split)
        supervision = self.supervision or SUPERVISIONS[self._objective.needs]
        sizes = self.batch_frames, self.min_batches, self.pool, self.shortest, self._pruned_limit
        taught_by = None if supervision is transcripts else (self.stage.teacher, supervision)
        key = speech, model.front_end, model.topology, sizes, taught_by
        if split not in self.kept or self.kept[split][0] != key:
            if supervision not in self._supervisors:
                self._supervisors[supervision] = supervision(self.stage)
            make = partial(self._supervisors[supervision], split)
            self.kept[split] = key, StoredBatches(self._groups(speech, split), make)
        return self.kept[split][1]

    @property
    def _objective(self) -> Objective:
        return getattr(self.trainer and self.trainer.lightning_module, "objective", self.objective)

    @property
    def _pruned_limit(self) -> int | None:
        """Large batches, but enough of them for every rank."""
        if not (self._objective.beam and self.stage.model.defers):
            return None
        n_frames = int(
            self.stage.speech().survey(self.stage.model.front_end.analysis).lengths.sum()
        )
        return min(PRUNED_BATCH_FRAMES, max(BATCH_FRAMES, n_frames // (4 * rank_and_size()[1])))

    def _groups(self, speech: Speech, split: str) -> list[list[int]]:
        model, size = self.stage.model, self.batch_frames
        analysis, items = model.front_end.analysis, np.arange(len(speech))
        if self.shortest:
            # Validation takes the same share of its own speech.
            whole = self.stage.speech().survey(analysis).durations.sum()
            durations = speech.survey(analysis).durations
            items, wanted = np.argsort(durations, kind="stable"), self.shortest / whole
            count = 1 + np.searchsorted(durations[items].cumsum(), wanted * durations.sum())
            items = np.sort(items[:count])
        if size is None:
            limit = min(BATCH_FRAMES, MAX_SCORES // model.topology.n_columns)
            return list(speech.groups(analysis, items.tolist(), self._pruned_limit or limit))
        if split == "train" and self.min_batches > 1:
            size = min(size, 1 + int(speech.survey(analysis).lengths.sum()) // self.min_batches)
        order = np.random.default_rng(self.stage.data.seed).permutation(items).tolist()
        pools = speech.groups(analysis, order, self.pool * size, by_length=False)
        return [group for own in pools for group in speech.groups(analysis, own, size)]

"""A corpus as the DataLoaders that `Training` takes."""

import os
from collections import Counter
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import lightning
import numpy as np
import torch

from seqmodels.base.distributed import all_gather, rank_and_size
from seqmodels.base.memory import batch_frames
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.corpora.named import read_named
from seqmodels.data.corpora.splits import assign_splits
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.search.graph_search import MAX_SCORES
from seqmodels.features.clips import BATCH_FRAMES, PRUNED_BATCH_FRAMES, ClipSet
from seqmodels.features.perturbation import Perturbation, at_speed
from seqmodels.objectives.base import Batch, Objective, Targets
from seqmodels.objectives.em import EM
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.stages.denominators import competitors, unit_competitors
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import state_targets, transcripts
from seqmodels.training.batches import BatchLoader, StoredBatches, loader_of

SUPERVISIONS: dict[str, Callable[[Stage], Supervision]] = {
    "graphs": transcripts,
    "competitors": competitors,
    "units": unit_competitors,
    "targets": state_targets,
}


class SpeechDataModule(lightning.LightningDataModule):
    """Batches of the recogniser's features, with what the objective of the Trainer's module needs.

    `corpus` is a manifest, a folder, "fsdd", "an4", or what `read_corpus` returns. Batches hold
    clips of like lengths, or with `batch_frames` random clips with about that many frames; fewer
    if an epoch would have under `min_batches`. The clips of `pool` batches are sorted together.
    Training changes each batch by `perturb`, in another way in every epoch.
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
        perturb: Perturbation | None = None,
    ) -> None:
        super().__init__()
        self.corpus, self.recogniser, self.seed = corpus, recogniser, seed
        self.batch_frames, self.min_batches, self.pool = batch_frames, min_batches, pool
        self.perturb = perturb
        self._supervisors: dict[Callable, Supervision] = {}
        # A recipe sets these, and `stage`.
        self.supervision: Callable[[Stage], Supervision] | None = None
        self.objective: Objective = EM()  # whose batches to make without a Trainer
        self.first_epoch = 0
        self.shortest: float | None = None  # seconds; train on only so much, in the shortest clips
        # For each split, all that its batches were made from, and those batches.
        self.kept: dict[str, tuple[Hashable, StoredBatches]] = {}

    @cached_property
    def stage(self) -> Stage:
        corpus = self.corpus
        if not isinstance(corpus, Corpus):
            corpus = read_named(os.fspath(corpus))
        corpus = assign_splits(corpus).spelled_as(self.recogniser.lexicon)
        return Stage.starting_from(self.recogniser, TrainingData(corpus, self.seed))

    def epoch_seed(self, epoch: int) -> int:
        """Each epoch draws afresh, so that a resumed run draws what an unbroken one does."""
        return derived_seed(self.seed, max(0, epoch - self.first_epoch))

    def setup(self, stage: str) -> None:
        """Features and transforms are shared out among the ranks, so all must ask at once."""
        for split in ("train", "valid"):
            speech = self.stage.data.unadapted(split)
            speech.scan_distributed(self.stage.model.front_end.analysis)
            self.stage.data.report_unusable(split, self.stage.model.front_end.analysis)
            self.stage.speech(split)
            if self._objective.needs != "graphs":
                speech.scan_distributed(self.stage.teacher.model.front_end.analysis)
                self.stage.teacher.speech(split)

    def train_dataloader(self) -> BatchLoader:
        # The order of EM's batches makes no difference.
        shuffles = not self.trainer or self.trainer.lightning_module.automatic_optimization
        return loader_of(self.batches("train"), self.epoch_seed if shuffles else None)

    def val_dataloader(self) -> BatchLoader | list:
        return loader_of(batches) if len(batches := self.batches("valid")) else []

    def on_after_batch_transfer(self, batch: Batch | tuple[()], dataloader_idx: int) -> Any:
        if not (batch and self.perturb and self.trainer and self.trainer.training):
            return batch
        random = np.random.default_rng([self.epoch_seed(self.trainer.current_epoch), *batch.items])
        return perturbed(batch, self.stage.model, self.perturb, random)

    def batches(self, split: str) -> StoredBatches:
        """Stages that change neither the features nor the graphs share their batches."""
        model, speech = self.stage.model, self.stage.speech(split)
        supervision = self.supervision or SUPERVISIONS[self._objective.needs]
        sizes = self.batch_frames, self.min_batches, self.pool, self.shortest, self._limit
        taught_by = None if supervision is transcripts else (self.stage.teacher, supervision)
        key = speech, model.front_end, model.topology, sizes, taught_by, self._device
        if split not in self.kept or self.kept[split][0] != key:
            if supervision not in self._supervisors:
                self._supervisors[supervision] = supervision(self.stage)
            make = partial(self._supervisors[supervision], split)
            self.kept[split] = key, StoredBatches(self._groups(speech, split), make, self._device)
        return self.kept[split][1]

    @property
    def _objective(self) -> Objective:
        return getattr(self.trainer and self.trainer.lightning_module, "objective", self.objective)

    @property
    def _device(self) -> torch.device:
        return self.stage.model.front_end.mean.device

    @property
    def _limit(self) -> int:
        """The frames of a batch without `batch_frames`: many, but with a batch for every rank."""
        model, n_ranks = self.stage.model, rank_and_size()[1]
        n_frames = self.stage.speech().n_frames(model.front_end.analysis)
        if self._objective.beam and model.defers:
            return min(PRUNED_BATCH_FRAMES, max(BATCH_FRAMES, n_frames // (4 * n_ranks)))
        usual = min(BATCH_FRAMES, MAX_SCORES // model.topology.n_columns)
        if self._objective.by_gradient:  # its batches are its steps, which no device may change
            return usual
        fitting = min(all_gather(batch_frames(self._device, model.topology.n_columns, usual)))
        return fitting if n_ranks == 1 else min(fitting, max(usual, n_frames // n_ranks))

    def _groups(self, speech: ClipSet, split: str) -> list[list[int]]:
        model, size = self.stage.model, self.batch_frames
        analysis, items = model.front_end.analysis, np.arange(len(speech))
        if self.shortest:
            # Validation takes the same share of its own speech.
            whole = self.stage.speech().scan(analysis).durations.sum()
            durations = speech.scan(analysis).durations
            items, wanted = _shortest_first(durations, speech.transcripts), self.shortest / whole
            count = 1 + np.searchsorted(durations[items].cumsum(), wanted * durations.sum())
            items = np.sort(items[:count])
        if size is None:
            return list(speech.groups(analysis, items.tolist(), self._limit))
        if split == "train" and self.min_batches > 1:
            size = min(size, 1 + speech.n_frames(analysis) // self.min_batches)
        order = np.random.default_rng(self.stage.data.seed).permutation(items).tolist()
        pools = speech.groups(analysis, order, self.pool * size, by_length=False)
        return [group for own in pools for group in speech.groups(analysis, own, size)]


def derived_seed(seed: int, number: int) -> int:
    """A seed of its own for the stage or the epoch with this number."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def perturbed(
    batch: Batch, model: AcousticModel, perturb: Perturbation, random: np.random.Generator
) -> Batch:
    """Whatever the batch holds for each frame follows the change of speed. Lattices cannot."""
    speed = 1.0 if batch.lattices else perturb.drawn_speed(random)
    features, lengths = perturb(batch.features, batch.lengths, model.front_end, speed, random)
    timed = partial(at_speed, speed=speed, n_frames=max(1, model.n_frames(features.shape[1])))
    return batch._replace(
        features=features,
        lengths=lengths,
        targets=batch.targets and Targets(*map(timed, batch.targets)),
        units=None if batch.units is None else timed(batch.units),
    )


def _shortest_first(durations: np.ndarray, texts: list[tuple[str, ...]]) -> np.ndarray:
    """Every text comes once before any comes again: the shortest clips may all say the same."""
    order, seen = np.argsort(durations, kind="stable"), Counter[tuple[str, ...]]()
    turns = []
    for item in order.tolist():
        turns.append(seen[texts[item]])
        seen[texts[item]] += 1
    return order[np.argsort(turns, kind="stable")]

"""`SpeechDataModule`, which turns a corpus into the batches that `Training` needs."""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from itertools import count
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
from seqmodels.features.clip_set import BATCH_FRAMES, PRUNED_BATCH_FRAMES, ClipSet
from seqmodels.features.perturbation import Perturbation, at_speed
from seqmodels.objectives.base import Batch, Objective, Targets
from seqmodels.objectives.em import EM
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.stages.denominators import (
    lattice_free_supervision,
    mmi_supervision,
    smbr_supervision,
)
from seqmodels.stages.stage import Stage, Supervision
from seqmodels.stages.supervision import state_targets, transcripts
from seqmodels.training.batches import BatchLoader, StoredBatches, loader_of

SUPERVISIONS: dict[str, Callable[[Stage], Supervision]] = {
    "graphs": transcripts,
    "denominators": mmi_supervision,
    "aligned_denominators": smbr_supervision,
    "units": lattice_free_supervision,
    "targets": state_targets,
}


class SpeechDataModule(lightning.LightningDataModule):
    """A Lightning data module that batches a corpus for training a recogniser.

    Each batch has the recogniser's features, and the graphs or frame targets that the objective of
    the Trainer's `Training` module needs. Validation speech is held out if the corpus has none, as
    in `seqmodels.train`. Batches are built once and cached, and each process gets its own share.

    Args:
        corpus: The path of a manifest or a folder, "fsdd", "an4", or the result of `read_corpus`.
        recogniser: The recogniser that `Training` was given.
        batch_frames: The approximate number of frames in a batch of randomly chosen clips. The
            default, None, makes large batches of clips with similar lengths, which suits EM.
        min_batches: With `batch_frames`, the least number of batches in an epoch. A small corpus
            gets smaller batches to reach it. Default 1.
        pool: With `batch_frames`, the number of batches whose clips are sorted by length together,
            to save padding. Default 1.
        seed: The seed for grouping, shuffling and perturbing the clips. Default 0.
        perturb: A `Perturbation` (data augmentation), drawn afresh for each training batch in
            every epoch. Default None.

    Examples:
        >>> import seqmodels
        >>> from seqmodels.data.corpora.named import synthetic
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> data = seqmodels.SpeechDataModule(synthetic(4, 1), recogniser, batch_frames=500)
        >>> next(iter(data.train_dataloader())).features.shape[2]  # of [B, T, D]
        39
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
        # A recipe's run sets the following attributes, and `stage`.
        self.supervision: Callable[[Stage], Supervision] | None = None
        self.objective: Objective = EM()  # decides what batches contain when there is no Trainer
        self.first_epoch = 0
        self.shortest: float | None = None  # train on only this many seconds, in the shortest clips
        # For each split, a key of everything that its batches depend on, and the batches.
        self.kept: dict[str, tuple[Hashable, StoredBatches]] = {}

    @cached_property
    def stage(self) -> Stage:
        """The recogniser with its training data. The corpus is read on first access."""
        corpus = self.corpus
        if not isinstance(corpus, Corpus):
            corpus = read_named(os.fspath(corpus))
        corpus = assign_splits(corpus).spelled_as(self.recogniser.lexicon)
        return Stage.starting_from(self.recogniser, TrainingData(corpus, self.seed))

    def epoch_seed(self, epoch: int) -> int:
        """Return an epoch's own seed, so that resuming does not change the random draws."""
        return derived_seed(self.seed, max(0, epoch - self.first_epoch))

    def setup(self, stage: str) -> None:
        """Compute the features and speaker adaptation. Every distributed process must call this."""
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
        """Return a split's batches, reusing cached ones if nothing that they contain changed."""
        model, speech = self.stage.model, self.stage.speech(split)
        supervision = self.supervision or SUPERVISIONS[self._objective.needs]
        sizes = self.batch_frames, self.min_batches, self.pool, self.shortest, self._limit
        target_source = None if supervision is transcripts else (self.stage.teacher, supervision)
        key = speech, model.front_end, model.topology, sizes, target_source, self._device
        if split not in self.kept or self.kept[split][0] != key:
            if supervision not in self._supervisors:
                self._supervisors[supervision] = supervision(self.stage)
            make = partial(self._supervisors[supervision], split)
            # Other supervisions may run the model, or draw random numbers.
            builds_ahead = supervision is transcripts and self._device.type == "cpu"
            groups = self._groups(speech, split)
            self.kept[split] = key, StoredBatches(groups, make, self._device, builds_ahead)
        return self.kept[split][1]

    @property
    def _objective(self) -> Objective:
        return getattr(self.trainer and self.trainer.lightning_module, "objective", self.objective)

    @property
    def _device(self) -> torch.device:
        return self.stage.model.front_end.mean.device

    @property
    def _limit(self) -> int:
        """The default number of frames per batch: as many as fit, while every process gets one."""
        model, n_ranks = self.stage.model, rank_and_size()[1]
        n_frames = self.stage.speech().n_frames(model.front_end.analysis)
        if self._objective.beam and model.scores_on_demand:
            return min(PRUNED_BATCH_FRAMES, max(BATCH_FRAMES, n_frames // (4 * n_ranks)))
        usual = min(BATCH_FRAMES, MAX_SCORES // model.topology.n_columns)
        # the result depends on the batch size, so the device must not set it
        if self._objective.by_gradient:
            return usual
        if model.scores_on_demand:  # compiled kernels, which store nothing else for each frame
            usual = min(4 * BATCH_FRAMES, MAX_SCORES // model.topology.n_columns)
        fitting = min(all_gather(batch_frames(self._device, model.topology.n_columns, usual)))
        return fitting if n_ranks == 1 else min(fitting, max(usual, n_frames // n_ranks))

    def _groups(self, speech: ClipSet, split: str) -> list[list[int]]:
        """Return the clip indices of each of a split's batches."""
        model, size = self.stage.model, self.batch_frames
        analysis, items = model.front_end.analysis, np.arange(len(speech))
        if self.shortest:
            # Validation uses the same fraction of its speech as training does.
            whole = self.stage.speech().scan(analysis).durations.sum()
            durations = speech.scan(analysis).durations
            items, wanted = _shortest_first(durations, speech.transcripts), self.shortest / whole
            n_kept = 1 + np.searchsorted(durations[items].cumsum(), wanted * durations.sum())
            items = np.sort(items[:n_kept])
        if size is None:
            return list(speech.groups(analysis, items.tolist(), self._limit))
        if split == "train" and self.min_batches > 1:
            size = min(size, 1 + speech.n_frames(analysis) // self.min_batches)
        order = np.random.default_rng(self.stage.data.seed).permutation(items).tolist()
        pools = speech.groups(analysis, order, self.pool * size, by_length=False)
        return [group for pool in pools for group in speech.groups(analysis, pool, size)]


def derived_seed(seed: int, number: int) -> int:
    """Return an independent seed for the stage or epoch `number`, derived from `seed`."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def perturbed(
    batch: Batch, model: AcousticModel, perturb: Perturbation, random: np.random.Generator
) -> Batch:
    """Return a randomly augmented copy of a batch.

    Frame targets are resampled to match any change of speed. Lattices cannot be, so a batch with
    lattices keeps its speed.
    """
    speed = 1.0 if batch.lattices else perturb.draw_speed(random)
    features, lengths = perturb(batch.features, batch.lengths, model.front_end, speed, random)
    timed = partial(at_speed, speed=speed, n_frames=max(1, model.n_frames(features.shape[1])))
    return batch._replace(
        features=features,
        lengths=lengths,
        targets=batch.targets and Targets(*map(timed, batch.targets)),
        units=None if batch.units is None else timed(batch.units),
    )


def _shortest_first(durations: np.ndarray, texts: list[tuple[str, ...]]) -> np.ndarray:
    """Return clip indices from shortest to longest, with every text once before any is repeated.

    Otherwise the shortest clips might all have the same transcript.
    """
    order, counters = np.argsort(durations, kind="stable"), defaultdict[Hashable, count](count)
    occurrences = [next(counters[texts[item]]) for item in order.tolist()]
    return order[np.argsort(occurrences, kind="stable")]

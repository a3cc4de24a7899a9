"""What the stages of a recipe share: the corpus, and the recogniser so far."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.alignment import forced_paths
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.decoding.search import MAX_SCORES
from seqmodels.decoding.transcript import Path
from seqmodels.errors import SeqmodelsError
from seqmodels.features.cache import FeatureCache
from seqmodels.features.conditions import Condition
from seqmodels.features.speech import BATCH_FRAMES, Clip, Speech
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.ranks import from_all_ranks, rank_and_size
from seqmodels.training.batches import StoredBatches
from seqmodels.training.config import Entry

log = logging.getLogger(__name__)

LONG_CLIP = 60  # seconds

# Makes a batch of these clips, with whatever the stage's objective learns from.
Supervision = Callable[[Speech, list[int]], Batch]


class Run:
    def __init__(self, corpus: Corpus, recogniser: Recogniser, seed: int = 0) -> None:
        self.corpus, self.recogniser, self.seed = corpus, recogniser, seed
        self.previous = recogniser  # as the stage found it, before its change
        self.cache = FeatureCache()
        self._conditions: tuple[tuple[Condition, bool], ...] = ()
        self._speech: dict[Hashable, Speech] = {}
        self._adapted: dict[Hashable, Speech] = {}
        self._batches: dict[str, tuple[Hashable, StoredBatches]] = {}
        self._reported: set[str] = set()
        self._warned_of_length = False
        self.variants = recogniser.variants(w for u in corpus.utterances for w in u.words)

    @property
    def model(self) -> AcousticModel:
        return self.recogniser.model

    def begin_stage(self, augment: Sequence[Entry] = ()) -> None:
        """Each entry of `augment` adds a copy of the training speech in that `Condition`; with
        `alone: true`, as if its speakers were unknown."""
        shared = self.recogniser.adaptation, self.recogniser.grammar, self.recogniser.lexicon
        self.previous = copy.deepcopy(self.recogniser, {id(part): part for part in shared})
        self._conditions = tuple(
            (
                Condition(**{k: v for k, v in entry.items() if k != "alone"}),
                entry.get("alone", False),
            )
            for entry in augment
        )

    def unadapted(self, split: str) -> Speech:
        conditions = self._conditions if split == "train" else ()
        if (split, conditions) not in self._speech:
            utterances = self.corpus.split(split)
            clips = [Clip(u, *how) for how in ((None, False), *conditions) for u in utterances]
            self._speech[split, conditions] = Speech(clips, self.cache)
        return self._speech[split, conditions]

    def speech(self, split: str = "train", recogniser: Recogniser | None = None) -> Speech:
        """The split's clips with their speakers' transforms, fitted to their transcripts."""
        recogniser = recogniser or self.recogniser
        speech, adaptation = self.unadapted(split), recogniser.adaptation
        if adaptation is None:
            return speech
        if (speech, adaptation) not in self._adapted:
            rank, size = rank_and_size()
            share = recogniser.adapt(speech, speech.transcripts, slice(rank, None, size))
            everyone = {k: v for part in from_all_ranks(share.transforms) for k, v in part.items()}
            self._adapted[speech, adaptation] = speech.with_transforms(everyone)
        return self._adapted[speech, adaptation]

    def split_of(self, speech: Speech) -> str:
        """Which split a supervision has been handed."""
        return "train" if speech.clips is self.unadapted("train").clips else "valid"

    def transcribed(self, speech: Speech, items: list[int]) -> Batch:
        """The default supervision: each clip's transcript as a graph."""
        features, lengths = speech.features(items, self.model.front_end)
        words = (speech.clips[item].utterance.words for item in items)
        graphs = GraphBatch.of([self.model.transcript_graph(w, self.variants) for w in words])
        return Batch(features, lengths, graphs, items=tuple(items))

    def batches(
        self,
        split: str,
        supervision: Supervision | None = None,
        shuffled_frames: int | None = None,
        min_batches: int = 1,
        pool: int = 1,
    ) -> StoredBatches:
        """Large batches of like lengths, or random ones of about `shuffled_frames` frames."""
        speech, analysis = self.speech(split), self.model.front_end.analysis
        if shuffled_frames and split == "train" and min_batches > 1:
            n_frames = int(speech.survey(analysis).lengths.sum())
            shuffled_frames = min(shuffled_frames, 1 + n_frames // min_batches)
        key = (speech, self.model.front_end, self.model.topology, supervision, shuffled_frames)
        if split not in self._batches or self._batches[split][0] != key:
            for item, error in speech.survey(analysis).failures.items():
                self.report(speech, item, f"{error.status}: {error.cause}")
            if split == "train":
                self._warn_of_long_clips(speech.survey(analysis).durations)
            limit = MAX_SCORES // self.model.topology.n_columns
            groups = speech.groups(analysis, None, min(BATCH_FRAMES, limit))
            if shuffled_frames:
                order = np.random.default_rng(self.seed).permutation(len(speech)).tolist()
                pools = speech.groups(analysis, order, pool * shuffled_frames, by_length=False)
                groups = (
                    g for items in pools for g in speech.groups(analysis, items, shuffled_frames)
                )
            make = partial(supervision or self.transcribed, speech)
            self._batches[split] = key, StoredBatches(groups, make)
        if split == "train" and not self._batches[split][1].steps:
            raise SeqmodelsError("no training recording could be read; see the messages above")
        return self._batches[split][1]

    def my_groups(self) -> list[list[int]]:
        """This rank's share of the training clips. Sum what they give with `sum_over_ranks`."""
        rank, size = rank_and_size()
        groups = self.unadapted("train").groups(self.model.front_end.analysis, None, BATCH_FRAMES)
        return list(groups)[rank::size]

    def teacher_paths(self, items: Sequence[int], split: str = "train") -> dict[int, Path]:
        """How the model from before this stage aligns these clips; some may have no path."""
        teacher, speech = self.previous, self.speech(split, self.previous)
        transcripts = {item: speech.clips[item].utterance.words for item in items}
        return dict(
            forced_paths(teacher.model, speech, transcripts, self.variants, teacher.weights)
        )

    def aligned_frames(self) -> Iterator[tuple[Tensor, list[Path]]]:
        """This rank's training clips: their features end to end [N,D], and the teacher's paths."""
        for items in self.my_groups():
            if paths := self.teacher_paths(items):
                yield (
                    self.speech().frames_in_a_row(list(paths), self.model.front_end),
                    [*paths.values()],
                )

    def _warn_of_long_clips(self, durations: np.ndarray) -> None:
        if durations.max(initial=0) > LONG_CLIP and not self._warned_of_length:
            self._warned_of_length = True
            log.warning(
                "%d training clips last over %d s. Time grows with the square of a clip's length; "
                "give a start and an end for each sentence.",
                (durations > LONG_CLIP).sum(),
                LONG_CLIP,
            )

    def report(self, speech: Speech, item: int, problem: str) -> None:
        utterance = speech.clips[item].utterance
        if utterance.id not in self._reported:
            self._reported.add(utterance.id)
            log.warning("%s: %s; left out", utterance.audio, problem)

"""A corpus as training hears it: each split's speech, adapted to its speakers on request."""

from __future__ import annotations

import copy
import logging
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.distributed import accumulate, rank_slice, sum_over_ranks
from seqmodels.base.errors import MAX_LISTED, SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.data.utterance import Corpus
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clips import BATCH_FRAMES, Clip, ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.features.source import FrameSource
from seqmodels.features.transforms import pca
from seqmodels.graphs.lexicon_expansion import Variants
from seqmodels.recogniser.recogniser import Recogniser

log = logging.getLogger(__name__)

LONG_CLIP = 60  # seconds

Copy = tuple[Condition, bool]  # of the training speech: its condition, and whether each is alone


class TrainingData:
    """`seed` fixes every random choice of clips."""

    def __init__(self, corpus: Corpus, seed: int = 0) -> None:
        self.corpus, self.seed, self.cache = corpus, seed, FeatureCache()
        self._copies: tuple[Copy, ...] = ()
        self._speech: dict[Hashable, ClipSet] = {}
        self._adapted: dict[Hashable, ClipSet] = {}
        self._variants: dict[Hashable, tuple[object, dict[str, Variants]]] = {}
        self._left_out: set[str] = set()  # the utterances that have been reported
        self._long_clips_reported: set[str] = set()  # by split; a set, so that views share it

    def augmented(self, copies: Sequence[Copy]) -> TrainingData:
        """A view whose training split has these copies too. It shares all that has been made."""
        view = copy.copy(self)
        view._copies = tuple(copies)
        return view

    def with_valid(self) -> TrainingData:
        """The same corpus, whose validation speech is for training too."""
        moved = [
            replace(u, split="train") if u.split == "valid" else u for u in self.corpus.utterances
        ]
        return TrainingData(replace(self.corpus, utterances=moved), self.seed)

    @cached_property
    def sentences(self) -> list[tuple[str, ...]]:
        """The training text."""
        return [utterance.words for utterance in self.corpus.split("train")]

    def variants(self, recogniser: Recogniser) -> dict[str, Variants]:
        """How the recogniser says the corpus's words."""
        key = id(recogniser.lexicon), recogniser.model.topology.units
        if key not in self._variants:  # the lexicon is kept, so that no other takes its id
            words = (word for utterance in self.corpus.utterances for word in utterance.words)
            self._variants[key] = recogniser.lexicon, recogniser.variants(words)
        return self._variants[key][1]

    def unadapted(self, split: str = "train") -> ClipSet:
        copies = self._copies if split == "train" else ()
        if (split, copies) not in self._speech:
            utterances = self.corpus.split(split)
            clips = [Clip(u, *how) for how in ((None, False), *copies) for u in utterances]
            self._speech[split, copies] = ClipSet(clips, self.cache)
        return self._speech[split, copies]

    def speech(self, recogniser: Recogniser, split: str = "train") -> ClipSet:
        """The split's clips with their speakers' transforms, fitted to their transcripts."""
        speech, adaptation = self.unadapted(split), recogniser.adaptation
        if adaptation is None:
            return speech
        if (speech, adaptation) not in self._adapted:
            mine = recogniser.adapt(speech, speech.transcripts, rank_slice())
            self._adapted[speech, adaptation] = mine.with_all_ranks_adaptations()
        return self._adapted[speech, adaptation]

    def rank_batches(self, analysis: FrameSource, size: int = BATCH_FRAMES) -> list[list[int]]:
        """This rank's share of the training clips. Sum what they give with `sum_over_ranks`."""
        return list(self.unadapted().groups(analysis, None, size))[rank_slice()]

    def fit_front_end(self, front_end: FrontEnd) -> None:
        """Learn the statistics that normalisation backs off to, any reduction, and the gains."""
        speech = self.unadapted()
        self.report_unusable("train", front_end.analysis)
        moments = speech.scan(front_end.analysis).moments
        named = [own for speaker, own in moments.items() if speaker.name is not None]
        front_end.fit(torch.from_numpy(np.stack(named or list(moments.values()))))
        if front_end.n_reduced:
            self._fit_reduction(front_end)
        front_end.gain.fill_(1)
        deltas, total = front_end.changed(streams=("deltas",)), dict[str, Tensor]()
        for items in tracked("measuring the deltas", self.rank_batches(front_end.analysis)):
            accumulate(
                total, {"moments": moment_rows(speech.concatenated_frames(items, deltas)).sum(0)}
            )
        _, variance = mean_and_variance(sum_over_ranks(total, front_end.mean.device)["moments"])
        front_end.gain.copy_(variance.clamp(min=1e-6).rsqrt())

    def _fit_reduction(self, front_end: FrontEnd) -> None:
        whole, total = front_end.changed(streams=("static",), n_reduced=0), dict[str, Tensor]()
        for items in tracked("finding principal components", self.rank_batches(front_end.analysis)):
            rows = self.unadapted().concatenated_frames(items, whole).double()
            rows = torch.nn.functional.pad(rows, (0, 1), value=1.0)
            accumulate(total, {"scatter": rows.T @ rows})
        sums = sum_over_ranks(total, front_end.mean.device)["scatter"]
        count, frame_sum, scatter = sums[-1, -1], sums[-1, :-1], sums[:-1, :-1]
        front_end.reduction.copy_(pca(count, frame_sum, scatter, front_end.n_reduced))

    def report_unusable(self, split: str, analysis: FrameSource) -> None:
        """Name the clips that give no frames, and warn of those that are very long."""
        survey = self.unadapted(split).scan(analysis)
        for item, error in survey.failures.items():
            self.report(split, item, f"{error.status}: {error.cause}")
        if split == "train" and not survey.lengths.any():
            raise SeqmodelsError("no training recording could be read; see the messages above")
        n_long = int((survey.durations > LONG_CLIP).sum())
        if split == "train" and n_long and split not in self._long_clips_reported:
            self._long_clips_reported.add(split)
            log.warning(
                "%d training clips last over %d s. Time grows with the square of a clip's length; "
                "give a start and an end for each sentence.",
                n_long,
                LONG_CLIP,
            )

    def report(self, split: str, item: int, problem: str) -> None:
        """Say once why a clip is left out."""
        utterance = self.unadapted(split).clips[item].utterance
        if utterance.id not in self._left_out:
            self._left_out.add(utterance.id)
            count = len(self._left_out)
            if count <= MAX_LISTED:
                log.warning("%s: %s; left out", utterance.audio, problem)
            elif count == MAX_LISTED + 1:
                log.warning("More clips are left out; `seqmodels check` lists a corpus's problems")

"""The corpus during training: each split's clips, their features, and their speaker adaptation."""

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
from seqmodels.features.clip_set import BATCH_FRAMES, ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.features.frame_source import FrameSource
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.features.transforms import pca
from seqmodels.graphs.lexicon_expansion import Variants
from seqmodels.recogniser.recogniser import Recogniser

log = logging.getLogger(__name__)

LONG_CLIP = 60  # seconds; longer training clips get a warning

Copy = tuple[Condition, bool]  # an augmented copy: its condition, and whether to hide its speakers


class TrainingData:
    """A corpus with the clip sets, pronunciations and speaker transforms cached for training on it.

    Attributes:
        corpus: The utterances, each assigned to "train", "valid" or "test".
        seed: The seed for every random choice of clips.
        cache: The on-disk feature cache.
    """

    def __init__(self, corpus: Corpus, seed: int = 0) -> None:
        self.corpus, self.seed, self.cache = corpus, seed, FeatureCache()
        self._augmentations: tuple[Copy, ...] = ()
        self._speech: dict[Hashable, ClipSet] = {}
        self._adapted: dict[Hashable, ClipSet] = {}
        self._variants: dict[Hashable, tuple[object, dict[str, Variants]]] = {}
        self._reported: set[str] = set()  # ids of the utterances reported as left out
        self._long_clips_reported: set[str] = set()  # a set, so that augmented views share it

    def augmented(self, copies: Sequence[Copy]) -> "TrainingData":
        """Return a view of this data whose training split also has distorted `copies`.

        Each is a noise or speed condition, with whether to hide the speakers. Caches are shared.
        """
        view = copy.copy(self)
        view._augmentations = tuple(copies)
        return view

    def with_valid(self) -> "TrainingData":
        """Return new training data whose training split includes the validation utterances."""
        old = self.corpus.utterances
        moved = [replace(u, split="train") if u.split == "valid" else u for u in old]
        return TrainingData(replace(self.corpus, utterances=moved), self.seed)

    @cached_property
    def sentences(self) -> list[tuple[str, ...]]:
        """The words of each training utterance."""
        return [utterance.words for utterance in self.corpus.split("train")]

    def variants(self, recogniser: Recogniser) -> dict[str, Variants]:
        """Return the recogniser's pronunciations, as unit indices, of the corpus's words."""
        key = id(recogniser.lexicon), recogniser.model.topology.units
        if key not in self._variants:  # storing the lexicon keeps its id from being reused
            words = (word for utterance in self.corpus.utterances for word in utterance.words)
            self._variants[key] = recogniser.lexicon, recogniser.variants(words)
        return self._variants[key][1]

    def unadapted(self, split: str = "train") -> ClipSet:
        """Return a split's clips, including any augmented copies, without speaker adaptation."""
        copies = self._augmentations if split == "train" else ()
        if (split, copies) not in self._speech:
            utterances = self.corpus.split(split)
            clips = [Clip(u, *how) for how in ((None, False), *copies) for u in utterances]
            self._speech[split, copies] = ClipSet(clips, self.cache)
        return self._speech[split, copies]

    def speech(self, recogniser: Recogniser, split: str = "train") -> ClipSet:
        """Return a split's clips with the recogniser's speaker adaptation, if it has any.

        The transforms are estimated from the reference transcripts, and cached. Every process must
        call this at the same point, because the processes share that work.
        """
        speech, adaptation = self.unadapted(split), recogniser.adaptation
        if adaptation is None:
            return speech
        if (speech, adaptation) not in self._adapted:
            local = recogniser.adapt(speech, speech.transcripts, rank_slice())
            self._adapted[speech, adaptation] = local.with_all_ranks_adaptations()
        return self._adapted[speech, adaptation]

    def rank_batches(self, analysis: FrameSource, size: int = BATCH_FRAMES) -> list[list[int]]:
        """Return this distributed process's share of the training clips, as lists of clip indices.

        A list has about `size` frames of the feature extractor `analysis`. Add up the processes'
        statistics with `sum_over_ranks`.
        """
        return list(self.unadapted().groups(analysis, None, size))[rank_slice()]

    def fit_front_end(self, front_end: FrontEnd) -> None:
        """Fit a front end, in place, to the training clips. Every process must call this.

        It estimates the corpus statistics that normalisation backs off to, the PCA reduction if
        there is one, and the gains that give the deltas unit variance.
        """
        speech = self.unadapted()
        self.report_unusable("train", front_end.analysis)
        moments = speech.scan(front_end.analysis).moments
        named = [sums for speaker, sums in moments.items() if speaker.name is not None]
        front_end.fit(torch.from_numpy(np.stack(named or list(moments.values()))))
        if front_end.n_reduced:
            self._fit_reduction(front_end)
        front_end.gain.fill_(1)
        deltas, total = front_end.with_settings(streams=("deltas",)), dict[str, Tensor]()
        for items in tracked("measuring the deltas", self.rank_batches(front_end.analysis)):
            frames = speech.concatenated_frames(items, deltas)
            accumulate(total, {"moments": moment_rows(frames).sum(0)})
        _, variance = mean_and_variance(sum_over_ranks(total, front_end.mean.device)["moments"])
        front_end.gain.copy_(variance.clamp(min=1e-6).rsqrt())

    def _fit_reduction(self, front_end: FrontEnd) -> None:
        """Fit the front end's PCA projection to the training set's features, before any deltas."""
        unreduced = front_end.with_settings(streams=("static",), n_reduced=0)
        total = dict[str, Tensor]()
        for items in tracked("finding principal components", self.rank_batches(front_end.analysis)):
            rows = self.unadapted().concatenated_frames(items, unreduced).double()
            rows = torch.nn.functional.pad(rows, (0, 1), value=1.0)
            accumulate(total, {"scatter": rows.T @ rows})
        sums = sum_over_ranks(total, front_end.mean.device)["scatter"]
        count, frame_sum, scatter = sums[-1, -1], sums[-1, :-1], sums[:-1, :-1]
        front_end.reduction.copy_(pca(count, frame_sum, scatter, front_end.n_reduced))

    def report_unusable(self, split: str, analysis: FrameSource) -> None:
        """Warn of a split's clips that give no frames, and of very long training clips.

        Raises:
            SeqmodelsError: If no training clip can be read.
        """
        scan = self.unadapted(split).scan(analysis)
        for item, error in scan.failures.items():
            self.report(split, item, f"{error.status}: {error.cause}")
        if split != "train":
            return
        if not scan.lengths.any():
            raise SeqmodelsError("no training recording could be read; see the messages above")
        if (n_long := int((scan.durations > LONG_CLIP).sum())) and not self._long_clips_reported:
            self._long_clips_reported.add(split)
            log.warning(
                f"{n_long} training clips last over {LONG_CLIP} s. Time grows with the square of a "
                "clip's length; give a start and an end for each sentence."
            )

    def report(self, split: str, item: int, problem: str) -> None:
        """Warn that a clip is left out and why, once for each utterance, up to a limit."""
        utterance = self.unadapted(split).clips[item].utterance
        if utterance.id not in self._reported:
            self._reported.add(utterance.id)
            count = len(self._reported)
            if count <= MAX_LISTED:
                log.warning("%s: %s; left out", utterance.audio, problem)
            elif count == MAX_LISTED + 1:
                log.warning("More clips are left out; `seqmodels check` lists a corpus's problems")

"""`Stage`, the first argument of every set-up step and supervision that a recipe names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.base.serialisation import describe
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment
from seqmodels.emissions.base import Emission
from seqmodels.emissions.frames import valid_frames
from seqmodels.features.clip_set import PRUNED_BATCH_FRAMES, ClipSet
from seqmodels.graphs.topology import LeftToRight, Topology
from seqmodels.graphs.transitions import Transitions
from seqmodels.objectives.base import Batch
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.stages.teacher import Teacher

TRANSITION_FLOOR = 0.01  # the least probability that EM gives a transition

# Maps a split's name and clip indices to a batch with the graphs or targets of an objective.
Supervision = Callable[[str, list[int]], Batch]


@dataclass
class Stage:
    """One stage of a training recipe: the recogniser being trained, its data, and its teacher.

    A stage first calls its set-up step, and then trains for its `epochs`. The set-up step is any
    importable function `f(stage, **config_keys)`, which the recipe names under `change`:

        stages:
          shorter:
            change: {_target_: my_model.use_shorter_units, n_states: 2}
            epochs: 4

    The function changes `stage.recogniser` in place, and its result is ignored. It runs once for
    each `repeat`, under `torch.no_grad()`, in evaluation mode, and with torch's generator seeded
    from the run's seed. It is not called again when a run resumes in the middle of the stage, so
    everything that it makes must be stored in the recogniser.

    **What it may replace.** It may assign `stage.model.emission`, `.transitions`, `.encoder` and
    `.front_end`, and `stage.recogniser.adaptation` and `.weights`. `set_topology` installs a new
    topology with its emission. Parameters may be edited in place, but a topology or a front end
    must be replaced by a new object, because cached graphs and batches are looked up by identity.
    Fit a new front end with `stage.data.fit_front_end(front_end)`, and set `adaptation` to None,
    since the speakers' transforms were for the old features. Checkpoints rebuild a new part from
    its constructor's arguments, so each must be kept as an attribute of the same name; loading a
    class from outside seqmodels needs `trust=True`.

    **The teacher** is a frozen copy of the recogniser from before the set-up step. Its alignments
    stay the same whatever the step changes, so a new model can be initialised from them, with
    `fit_emission` or `aligned_frames`. In a recipe's first stage the teacher is untrained and the
    front end is not yet fitted. Call `seqmodels.models.hmm.flat_start(stage)` there, after
    installing the new parts, and let EM train them.

    **Several processes.** Every process runs the set-up step on its own copy of the recogniser, and
    must make the same calls in the same order, because most methods here wait for the others.
    `rank_batches`, `alignments` and `aligned_frames` cover only this process's share of the clips,
    which may be empty. Add up statistics with `seqmodels.base.distributed.sum_over_ranks` before
    using them, so that all processes build parts of the same shape. Afterwards the first process's
    parameters and buffers are copied to the others.

    A stage's `supervision`, if it has one, is also a function `f(stage, **config_keys)`. It is
    called after the set-up step, and returns a function from a split's name and a list of clip
    indices to the `Batch` that the objective needs. By default batches contain what
    `Objective.needs` names.

    Args:
        recogniser: The recogniser to change and train.
        data: The training data, which a set-up step must not modify. `data.corpus` has the
            utterances, and `data.sentences` the words of each training utterance.
        teacher: The frozen copy. `teacher.model` is its acoustic model, and
            `teacher.alignments(items)` returns a dict from clip index to alignment.

    Examples:
        A set-up step that gives each word a single state, initialised from the teacher:

        >>> import seqmodels
        >>> from seqmodels.data.synthetic import synthetic_corpus
        >>> from seqmodels.emissions.gaussian.mixture import GaussianMixture
        >>> from seqmodels.graphs.topology import LeftToRight
        >>> from seqmodels.models.hmm import flat_start
        >>> def use_one_state(stage):
        ...     old = stage.teacher.model.topology
        ...     new = LeftToRight(old.units, n_states=1)
        ...     stage.set_topology(new, GaussianMixture(new.n_columns, stage.model.n_features))
        ...     flat_start(stage)  # sets the Gaussians' variance floor
        ...     new_column = new.first_roots[old.unit_of_column]
        ...     stage.fit_emission(lambda path: new_column[path.columns])
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> stage = seqmodels.SpeechDataModule(synthetic_corpus(4, 1), recogniser).stage
        >>> use_one_state(stage)
        >>> recogniser.model.emission.n_columns  # three states of silence, and ten digits
        13
    """

    recogniser: Recogniser
    data: TrainingData
    teacher: Teacher

    @classmethod
    def starting_from(cls, recogniser: Recogniser, data: TrainingData) -> "Stage":
        """Return a stage whose teacher is a copy of `recogniser` as it is now."""
        return cls(recogniser, data, Teacher(recogniser, data))

    @property
    def model(self) -> AcousticModel:
        """The acoustic model being trained.

        Its parts are `front_end`, `encoder` (or None), `emission`, `transitions` and `topology`,
        and `n_features` is the width of the frames that its emission scores.
        """
        return self.recogniser.model

    def hmm_topology(self, needed_by: str) -> LeftToRight:
        """Return the model's left-to-right HMM topology, for a set-up step that requires one.

        Args:
            needed_by: The name of the step or model, for the error message.

        Raises:
            SeqmodelsError: If the model has another kind of topology.
        """
        if not isinstance(topology := self.model.topology, LeftToRight):
            raise SeqmodelsError(
                f"{needed_by} needs an HMM's states, not {type(topology).__name__}"
            )
        return topology

    def set_topology(
        self, topology: Topology, emission: Emission, transitions: nn.Module | None = None
    ) -> None:
        """Give the model a new topology, with the emission and transitions that match it.

        The new modules are moved to the model's device and dtype. The teacher keeps the old ones.

        Args:
            topology: The new layout of units as states. It should have the present
                `stage.model.topology.units`, in which the lexicon is written.
            emission: An emission with `topology.n_columns` columns, for frames of
                `stage.model.n_features` features.
            transitions: A module that returns the learned log weights `[K]` that the topology's
                arcs index. By default they are uniform probabilities, which sum to one within each
                of `topology.transition_groups` `[K]`, and which EM keeps at 0.01 or more. For
                another floor, pass `Transitions(topology.transition_groups, floor)`.

        Raises:
            SeqmodelsError: If the emission and the topology differ in their number of columns, if
                the topology's graphs lack labels, or if either could not be saved.
        """
        topology.check()
        describe([topology, emission])  # fails now if a checkpoint could not store them
        if emission.n_columns != topology.n_columns:
            raise SeqmodelsError(
                f"{type(topology).__name__} has {topology.n_columns} columns, but "
                f"{type(emission).__name__} scores {emission.n_columns}"
            )
        if transitions is None:
            transitions = Transitions(topology.transition_groups, TRANSITION_FLOOR)
        model, like = self.model, self.model.front_end.mean
        model.topology, model.emission = topology, emission.to(like)
        model.transitions = transitions.to(like)

    @torch.no_grad()
    def fit_emission(self, columns_of: Callable[[Alignment], np.ndarray]) -> None:
        """Estimate the emission from the teacher's alignments, by one M-step with hard labels.

        The statistics are summed over all processes. The emission must implement `statistics` and
        `update`, and the model must have the teacher's frame rate.

        Args:
            columns_of: A function from one clip's alignment (see `alignments`) to the emission's
                column for each frame, `[T]`. With the teacher's topology,
                `lambda path: path.columns`.

        Raises:
            SeqmodelsError: If the teacher can align no training clip.
        """
        emission, total = self.model.emission, dict[str, Tensor]()
        for frames, paths in self.aligned_frames():
            for x, path in zip(frames.split([len(p.columns) for p in paths]), paths, strict=True):
                columns = torch.tensor(columns_of(path), dtype=torch.int64)
                if columns.max() >= emission.n_columns:
                    raise SeqmodelsError(
                        f"columns_of returned {int(columns.max())}, but the emission has "
                        f"{emission.n_columns} columns; map the teacher's columns to the new ones"
                    )
                posteriors = nn.functional.one_hot(columns, emission.n_columns).to(x)
                lengths = torch.tensor([len(x)], device=x.device)
                accumulate(total, emission.statistics(x[None], lengths, posteriors[None]))
        if not (total := sum_over_ranks(total, self.model.front_end.mean.device)):
            raise SeqmodelsError("the teacher could align no training clip to its transcript")
        emission.update(total)

    def reset_decoding_weights(self, lm_weight: float) -> None:
        """Reset the decoding weights, after installing an emission whose scores have another scale.

        Args:
            lm_weight: The new language-model weight, from which tuning on validation data starts.
                The word insertion penalty becomes 0, and `max_active` its default.
        """
        old = self.recogniser.weights
        self.recogniser.weights = Weights(lm_weight, beam=old.beam, forward=old.forward)

    def speech(self, split: str = "train") -> ClipSet:
        """Return a split's clips, with the recogniser's speaker adaptation if it has any.

        Args:
            split: "train" (the default), "valid" or "test".

        Returns:
            A `ClipSet`. The other methods identify a clip by its index `i` in it, and
            `clips[i].utterance` has the clip's `words` and `speaker`.
        """
        return self.data.speech(self.recogniser, split)

    def rank_batches(self) -> list[list[int]]:
        """Return this process's share of the training clips, as batches of clip indices."""
        return self.data.rank_batches(self.model.front_end.analysis)

    @torch.no_grad()
    def frames(self, items: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the frames that the emission scores: the front end's, after any encoder.

        Args:
            items: Indices of training clips, such as one batch from `rank_batches`.

        Returns:
            The padded frames `[B, T, D]` and their lengths `[B]`.
        """
        return self.model.encode(*self.speech().features(items, self.model.front_end))

    def concatenated_frames(self, items: Sequence[int]) -> Tensor:
        """Return the emission's input frames for some training clips, concatenated as `[N, D]`.

        Args:
            items: Indices of training clips, such as one batch from `rank_batches`.
        """
        frames, lengths = self.frames(items)
        return frames[valid_frames(frames, lengths)]

    def alignments(self) -> Iterator[dict[int, Alignment]]:
        """Force-align this process's share of the training clips with the teacher.

        Returns:
            An iterator over groups of clips, each a dict from clip index to alignment. A clip that
            cannot be aligned is left out. An alignment has the teacher's `columns` `[T]` (Kaldi's
            pdf-ids) and arc `labels` `[T]`, from which
            `stage.teacher.model.topology.units_along(labels)` gives each frame's unit.
        """
        self.teacher.speech()  # every process must call this, even one with no clips
        groups = self.data.rank_batches(self.model.front_end.analysis, PRUNED_BATCH_FRAMES // 2)
        return filter(None, map(self.teacher.alignments, tracked("aligning", groups)))

    def aligned_frames(self) -> Iterator[tuple[Tensor, list[Alignment]]]:
        """Yield the emission's input frames with the teacher's alignments, in groups of clips.

        It covers this process's share of the training clips. Frames and alignments have the same
        lengths only if the model still has the teacher's frame rate.

        Yields:
            The frames of a group's clips, concatenated as `[N, D]`, and the list of their
            alignments.
        """
        for paths in self.alignments():
            yield self.concatenated_frames(list(paths)), list(paths.values())

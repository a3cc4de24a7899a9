"""Frame-level cross-entropy training of the neural network in a hybrid NN-HMM model."""

import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, PositiveInt
from seqmodels.base.devices import to_widest_float
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.network import FrameClassifier
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.networks import NetworkObjective


class CrossEntropy(Objective):
    """The cross-entropy between a network's frame posteriors and frame-level targets.

    At the end of each epoch, the emission's class priors are set to the relative frequencies of
    that epoch's targets. The emission must be a `FrameClassifier`.

    Args:
        learning_rate: AdamW's initial learning rate, 0.002 by default.
        weight_decay: AdamW's weight decay, 0 by default.
    """

    needs = "targets"

    def __init__(self, learning_rate: NonNegative = 0.002, weight_decay: NonNegative = 0.0) -> None:
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.statistics: dict[str, Tensor] = {}

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        _check_is_classifier(model)
        return network_adamw(model, self.learning_rate, self.weight_decay)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        columns, weights = batch.checked_targets()
        known = self._scored_frames(model, weights.sum(2) > 0)
        chosen = known.nonzero(as_tuple=True)  # the only synchronisation with the device
        windows = model.emission.windows(*model.encode(batch.features, batch.lengths), chosen)
        log_posteriors = model.emission.log_posteriors_at(windows, columns[chosen])
        return Loss(-(weights[chosen] * log_posteriors).sum(), known.sum(), ~known.any(1))

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        """Add the batch's targets to the class counts for the priors, and return its loss."""
        columns, weights = batch.checked_targets()
        counts = to_widest_float(torch.zeros_like(model.emission.log_priors))
        classes = model.emission.class_of(columns.flatten())
        counts.index_add_(0, classes, to_widest_float(weights.flatten()))
        accumulate(self.statistics, {"counts": counts})
        return self.loss(model, batch)

    def open_epoch(self) -> None:
        self.statistics = {}

    def close_epoch(self, model: SequenceModel) -> None:
        """Set the emission's class priors from the target counts of all processes."""
        statistics = sum_over_ranks(self.statistics, model.emission.log_priors.device)
        self.statistics = {}
        if statistics:
            model.emission.set_priors(statistics["counts"])

    def _scored_frames(self, model: SequenceModel, has_target: Tensor) -> Tensor:
        """Return which frames `[B, T]` count in the loss, given those that have targets."""
        return has_target


class SubsampledCrossEntropy(NetworkObjective, CrossEntropy):
    """Cross-entropy on every few frames of each clip, minimised by Muon, for hours of speech.

    Neighbouring frames give nearly the same gradient, so a step gains more from a few frames of
    many clips. The first frame of each clip is drawn afresh in training, and fixed in validation.
    The class priors count all frames. `NetworkObjective` describes the learning-rate schedule.

    Args:
        learning_rate: The peak learning rate, 0.015 by default.
        weight_decay: The decoupled weight decay of matrices, 0.1 by default.
        every: The spacing of the frames that are used, 8 by default.
    """

    def __init__(
        self,
        learning_rate: NonNegative = 0.015,
        weight_decay: NonNegative = 0.1,
        every: PositiveInt = 8,
    ) -> None:
        super().__init__(learning_rate, weight_decay)
        self.every, self.statistics = every, {}

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        _check_is_classifier(model)
        return super().optimizer(model)

    def _is_hidden(self, model: SequenceModel, name: str, matrix: Tensor) -> bool:
        return len(matrix) != len(model.emission.log_priors)  # the output layer has a row per class

    def _scored_frames(self, model: SequenceModel, has_target: Tensor) -> Tensor:
        counts = has_target.sum(1, keepdim=True)
        first = torch.zeros_like(counts)
        if model.training:  # a clip shorter than `every` still gives a frame
            draws = torch.rand(counts.shape, device=counts.device)
            first = (draws * counts.clamp(max=self.every)).long()
        return has_target & ((has_target.cumsum(1) - 1) % self.every == first)


def _check_is_classifier(model: SequenceModel) -> None:
    if not isinstance(model.emission, FrameClassifier):
        kind = type(model.emission).__name__
        raise SeqmodelsError(f"training on frame targets needs a network, not {kind}")


def network_adamw(
    model: SequenceModel, learning_rate: float, weight_decay: float
) -> torch.optim.Optimizer:
    """Create AdamW for a model's emission network and any encoder, but not its transitions."""
    parts = [part for part in (model.encoder, model.emission) if part is not None]
    learned = [value for part in parts for value in part.parameters()]
    return torch.optim.AdamW(learned, learning_rate, weight_decay=weight_decay, fused=True)

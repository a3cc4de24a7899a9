"""Lattice-free MMI (Povey and others, 2016), the default objective of `seqmodels.models.neural`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, NonNegativeInt
from seqmodels.base.devices import to_device, to_widest_float
from seqmodels.base.weak_cache import weak_cache
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.frames import valid_frames
from seqmodels.graphs.topology import Topology
from seqmodels.objectives.base import Batch, Loss
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.ops.graph import NONE

OFF_ALIGNMENT_COST = 5.0  # nats per frame; finite, so that clips with a wrong teacher keep a path


class LatticeFreeMMI(NetworkObjective):
    """Lattice-free MMI (Povey and others, 2016), whose denominator graph allows any phone sequence.

    The units may also be other than phones. If a batch has `units`, an alignment by an earlier
    model, the numerator's paths are penalised for each frame in a unit that this alignment does not
    have nearby. The `cross_entropy` and `output_decay` regularisers affect only the gradient, and
    not the reported loss. Training uses Muon and AdamW, with a warm-up and then a linear decay.

    Args:
        cross_entropy: The weight of the cross-entropy between the network's auxiliary output layer
            and the numerator's posteriors, 0.1 by default.
        output_decay: The weight on half the sum of the squared scores, 0.00005 by default.
        tolerance: How many output frames a unit may be from its place in the earlier alignment
            without a penalty, 2 by default.
        learning_rate: The peak learning rate, 0.003 by default.
        weight_decay: The decoupled weight decay on matrices, 0.3 by default.
        rates: Factors on the learning rate, by a component of a parameter's dotted name, such as
            `{"encoder": 0.1}`. By default all are 1.
    """

    needs = "units"

    def __init__(
        self,
        cross_entropy: NonNegative = 0.1,
        output_decay: NonNegative = 0.00005,
        tolerance: NonNegativeInt = 2,
        learning_rate: NonNegative = 0.003,
        weight_decay: NonNegative = 0.3,
        rates: Mapping[str, NonNegative] | None = None,
    ) -> None:
        super().__init__(learning_rate, weight_decay, rates)
        self.cross_entropy, self.output_decay = cross_entropy, output_decay
        self.tolerance = tolerance

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.cross_entropy, self.output_decay)

    def _loss(self, model: Any, batch: Batch, cross_entropy: float, decay: float) -> Loss:
        transcripts, denominators = batch.checked_mmi_graphs()
        frames, lengths = model.encode(batch.features, batch.lengths)
        scores = model.emit(frames, lengths)
        head = getattr(model.emission, "head", None) if cross_entropy else None
        head_logits = head(frames).to(frames.dtype) if head else None
        # The gradients have closed forms, which saves autograd many passes over [B,T,U].
        with torch.no_grad():
            allowed = scores
            if batch.units is not None:
                allowed = replace(scores, values=self._constrain(model, batch.units, scores.values))
            num, valid = model.posteriors(allowed, transcripts), valid_frames(frames, lengths)
            errors = None if head_logits is None else head_logits.softmax(2).sub_(num.columns)
            gradient = num.columns.sub_(scores.values, alpha=decay) if decay else num.columns
        numerator = to_widest_float(num.total) + _Gradient.apply(scores.values, gradient, valid)
        if head_logits is not None:
            numerator = numerator - cross_entropy * _Gradient.apply(head_logits, errors, valid)
        return Loss.of(to_widest_float(model.log_prob(scores, denominators)) - numerator, lengths)

    def _constrain(self, model: Any, units: Tensor, scores: Tensor) -> Tensor:
        """Penalise scores `[B, T, U]` of any phone that a reference alignment does not have nearby.

        `units` `[B, T]` is that alignment: each frame's phone or other unit, or -1 to allow all.
        """
        all_units = torch.arange(len(model.topology.units), device=units.device)[:, None]
        present = ((units[:, None] == all_units) | (units[:, None] == NONE)).to(scores)
        near = nn.functional.max_pool1d(present, 2 * self.tolerance + 1, 1, self.tolerance)
        unit_of = _units_of_columns(model.topology, units.device)
        costs = (OFF_ALIGNMENT_COST * (near - 1)).mT.contiguous()
        return costs.gather(2, unit_of.expand(*units.shape, -1)).add_(scores)


@weak_cache(maxsize=1)
def _units_of_columns(topology: Topology, device: torch.device) -> Tensor:
    """Return the phone or other unit of each pdf-id, `[U]`, as a cached tensor on a device."""
    return to_device(torch.from_numpy(topology.unit_of_column), device)


class _Gradient(torch.autograd.Function):
    """An autograd function that returns zeros `[B]` and injects a precomputed gradient.

    In `apply(values, known, valid)`, the gradient with respect to `values` `[B, T, U]` is `known`
    on the frames where `valid` `[B, T]` is true, and zero elsewhere.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, known: Tensor, valid: Tensor) -> Tensor:
        return values.new_zeros(len(values))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        known, valid = context.saved_tensors
        return known * (gradient[:, None] * valid)[..., None], None, None

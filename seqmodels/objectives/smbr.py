"""State-level minimum Bayes risk (sMBR) training, which minimises the expected frame errors.

    loss = sum over denominator paths of  P(path | frames) * (frames at which its state is wrong)

A state is right if it has the pdf-id of the reference alignment. After Kingsbury (2009), and
Veselý, Ghoshal, Burget and Povey, "Sequence-discriminative training of deep neural networks"
(2013).
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, Positive
from seqmodels.base.devices import to_device
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective, adam_with_rates
from seqmodels.ops.graph import NONE


class SMBR(Objective):
    """State-level minimum Bayes risk: the expected number of frames in a wrong state.

    The expectation is over the paths of `batch.denominators`, so the loss per frame is one minus
    the expected frame accuracy. The reference alignment is `batch.targets`, or without those the
    best path of the numerator graph. The optimiser is Adam.

    Args:
        acoustic_scale: The factor on frame scores and transitions, 0.1 by default.
        learning_rate: Adam's initial learning rate, 0.003 by default.
        rates: Factors on the learning rate, by a component of a parameter's dotted name, such as
            `{"means": 2.0}`. A factor of 0 freezes the parameter. By default all are 1.
        lattice_scale: Replaces `acoustic_scale` when the graphs are lattices. None by default.
        one_silence_class: Kaldi's option of that name. If True, the default, any silence state is
            right where the reference has silence. If False, every state is wrong there, so those
            frames do not affect the gradient and inserted words cost nothing.
    """

    needs = "aligned_denominators"

    def __init__(
        self,
        acoustic_scale: Positive = 0.1,
        learning_rate: NonNegative = 0.003,
        rates: Mapping[str, NonNegative] | None = None,
        lattice_scale: Positive | None = None,
        one_silence_class: bool = True,
    ) -> None:
        self.acoustic_scale, self.lattice_scale = acoustic_scale, lattice_scale
        self.learning_rate, self.rates = learning_rate, dict(rates or {})
        self.one_silence_class = one_silence_class

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        return adam_with_rates(model, self.learning_rate, self.rates)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        numerators, denominators = batch.checked_mmi_graphs()
        scale = (batch.lattices and self.lattice_scale) or self.acoustic_scale
        scores = model(batch.features, batch.lengths)
        if batch.targets is None:
            with torch.no_grad():
                beam = torch.inf if batch.lattices else None
                reference = model.best_path(scores, numerators, scale, beam).columns
        else:
            reference = batch.targets.labels
        reference = to_device(reference, scores.values.device)
        errors = self._errors(model, reference, scores.values.shape[2])
        risk = model.expected_cost(scores, denominators, errors, scale, batch.lattices)
        return Loss.of(risk.masked_fill((reference == NONE).all(1), torch.inf), scores.lengths)

    def _errors(self, model: Any, reference: Tensor, n_columns: int) -> Tensor:
        """Return whether each pdf-id is wrong at each frame, `[B, T, U]`.

        `reference` `[B, T]` has the right pdf-ids. Where it is -1, none is wrong.
        """
        silence = getattr(getattr(model, "topology", None), "silence_columns", ())
        is_silence = torch.tensor([column in silence for column in range(n_columns)])
        is_silence = to_device(is_silence, reference.device)
        reference = reference[..., None]
        is_right = reference == torch.arange(n_columns, device=reference.device)
        if self.one_silence_class:
            is_right = is_right | (is_silence & is_silence[reference])
        else:
            is_right = is_right & ~is_silence
        return ~is_right & (reference != NONE)

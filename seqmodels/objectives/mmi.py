"""Maximum mutual information: log P(transcript | frames) = numerator total - denominator total."""

from collections.abc import Mapping

import torch
from torch import Tensor

from seqmodels.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss, Objective, Trainable
from seqmodels.ops.recursion import log_likelihood


class MMI(Objective):
    """`batch.graphs` must be a subset of `batch.competitors`, so the objective is never above 0.

    Frame scores and transitions are multiplied by `acoustic_scale`, so that wrong words keep some
    probability to learn from. In training, `smoothing` times the transcript's own total is added,
    which pulls toward maximum likelihood. Adam steps with `learning_rate`, times the factor in
    `rates` for a parameter of that name; a factor of 0 freezes it.
    """

    def __init__(
        self,
        acoustic_scale: float = 0.1,
        smoothing: float = 0.0,
        learning_rate: float = 0.003,
        rates: Mapping[str, float] | None = None,
    ) -> None:
        self.acoustic_scale, self.smoothing = acoustic_scale, smoothing
        self.learning_rate, self.rates = learning_rate, dict(rates or {})

    def optimizer(self, model: Trainable) -> torch.optim.Optimizer:
        groups = [
            {"params": [value], "lr": self.learning_rate * self._rate(name)}
            for part in (model.emission, model.transitions)
            for name, value in part.named_parameters()
            if value.requires_grad
        ]
        return torch.optim.Adam(groups)

    def loss(self, model: Trainable, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0)

    def step(self, model: Trainable, batch: Batch) -> Loss:
        return self._loss(model, batch, self.smoothing)

    def totals(self, model: Trainable, batch: Batch) -> tuple[Tensor, Tensor]:
        """The numerator and the denominator, [B] each."""
        if batch.competitors is None:
            raise SeqmodelsError("MMI needs competing graphs; give its stage a supervision")
        scores = model.emission(batch.features, batch.lengths) * self.acoustic_scale
        problem = scores, batch.lengths, model.transitions() * self.acoustic_scale
        return log_likelihood(batch.graphs, *problem), log_likelihood(batch.competitors, *problem)

    def _loss(self, model: Trainable, batch: Batch, smoothing: float) -> Loss:
        numerator, denominator = self.totals(model, batch)
        failed = ~numerator.isfinite()
        numerator, denominator = (
            t.double().masked_fill(failed, 0) for t in (numerator, denominator)
        )
        total = (denominator - (1 + smoothing) * numerator).sum()
        return Loss(total, batch.lengths.masked_fill(failed, 0).sum(), failed)

    def _rate(self, name: str) -> float:
        return next((self.rates[part] for part in name.split(".") if part in self.rates), 1.0)

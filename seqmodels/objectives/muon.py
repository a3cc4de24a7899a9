"""The optimiser of deep networks: Muon for their hidden matrices, and AdamW for all else.

Muon (Jordan and others, 2024) steps along the momentum's singular vectors, all by the same amount.
Like Kaldi's natural gradient, it needs far fewer passes over the speech than Adam. torch's own
takes only matrices, and works in bfloat16, which most processors do slowly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
ADAM_SIZE = 0.2  # the usual root mean square of Adam's step, so that one rate serves both
QUINTIC = (3.4445, -4.775, 2.0315)  # five rounds take any singular value to about 1
ROUNDS = 5


class Muon(torch.optim.AdamW):
    """Groups that have `orthogonal=True` take Muon's steps. A filter is one row of its matrix."""

    def __init__(self, params: Iterable[Any], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, lr, (0.9, 0.98), weight_decay=weight_decay)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        self.param_groups = [group for group in groups if not group.get("orthogonal")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        for group in groups:
            alike = defaultdict(list)  # matrices of one shape go together, in fewer operations
            for value in group["params"] if group.get("orthogonal") else ():
                if value.grad is not None:
                    alike[value.shape].append(value)
            for values in alike.values():
                self._orthogonal_step(values, group["lr"], group["weight_decay"])
        return loss

    def _orthogonal_step(self, values: list[Tensor], rate: float, decay: float) -> None:
        for value in values:
            if "momentum" not in self.state[value]:
                self.state[value].update(momentum=torch.zeros_like(value), step=torch.zeros(()))
        momenta = [self.state[value]["momentum"] for value in values]
        gradients = [value.grad for value in values if value.grad is not None]
        torch._foreach_lerp_(momenta, gradients, 1 - MOMENTUM)
        ahead = torch.stack(torch._foreach_lerp(gradients, momenta, MOMENTUM))  # Nesterov's
        with torch.autocast(ahead.device.type, enabled=False):
            steps = orthogonalised(ahead.flatten(2))
        torch._foreach_mul_(values, 1 - rate * decay)
        size = ADAM_SIZE * max(steps.shape[1:]) ** 0.5
        torch._foreach_add_(values, steps.reshape(ahead.shape).unbind(), alpha=-rate * size)


def orthogonalised(matrices: Tensor) -> Tensor:
    """[N,R,C] with every singular value near 1, by Newton and Schulz's iteration.

    It runs on the Gram matrix of the shorter side, so the longer side is read only twice.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    (a, b, c), gram = QUINTIC, x @ x.mT
    for turn in range(ROUNDS):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product: Tensor = factor @ product if turn else factor  # noqa: F821
        if turn < ROUNDS - 1:
            gram = factor @ gram @ factor
    return product @ x

"""The optimiser for deep networks: Muon for their hidden matrices, and AdamW for everything else.

Muon (Jordan and others, 2024) orthogonalises the momentum, so that it steps equally far along each
singular direction. Like Kaldi's natural gradient, it needs far fewer epochs than Adam. PyTorch's
own Muon accepts only 2-D parameters and works in bfloat16, which is slow on most CPUs.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
ADAM_RMS = 0.2  # the typical RMS of an Adam step; matching it lets both share a learning rate
QUINTIC = (3.4445, -4.775, 2.0315)  # Newton-Schulz coefficients, which bring singular values near 1
ITERATIONS = 5


class Muon(torch.optim.AdamW):
    """An optimiser that orthogonalises the momentum of weight matrices (Jordan and others, 2024).

    This applies to parameter groups with `orthogonal=True`, and the others use AdamW. A
    convolution's weight is treated as a matrix with one row for each output filter.
    """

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
            by_shape = defaultdict(list)  # matrices of one shape are updated as a batch
            for value in group["params"] if group.get("orthogonal") else ():
                if value.grad is not None:
                    by_shape[value.shape].append(value)
            for values in by_shape.values():
                self._orthogonal_step(values, group["lr"], group["weight_decay"])
        return loss

    def _orthogonal_step(self, values: list[Tensor], rate: float, decay: float) -> None:
        """Apply one Muon update, with decoupled weight decay, to parameters of the same shape."""
        for value in values:
            if "momentum" not in self.state[value]:
                self.state[value].update(momentum=torch.zeros_like(value), step=torch.zeros(()))
        momenta = [self.state[value]["momentum"] for value in values]
        gradients = [value.grad for value in values if value.grad is not None]
        torch._foreach_lerp_(momenta, gradients, 1 - MOMENTUM)
        ahead = torch.stack(torch._foreach_lerp(gradients, momenta, MOMENTUM))  # Nesterov momentum
        with torch.autocast(ahead.device.type, enabled=False):
            steps = orthogonalised(ahead.flatten(2))
        torch._foreach_mul_(values, 1 - rate * decay)
        size = ADAM_RMS * max(steps.shape[1:]) ** 0.5
        torch._foreach_add_(values, steps.reshape(ahead.shape).unbind(), alpha=-rate * size)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Bring the singular values of matrices `[N, R, C]` close to 1 by Newton-Schulz iteration.

    The singular vectors are unchanged. The iteration runs on the Gram matrix of the shorter side,
    so the full matrices are multiplied only twice.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    (a, b, c), gram = QUINTIC, x @ x.mT
    for iteration in range(ITERATIONS):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product: Tensor = factor @ product if iteration else factor  # noqa: F821
        if iteration < ITERATIONS - 1:
            gram = factor @ gram @ factor
    return product @ x

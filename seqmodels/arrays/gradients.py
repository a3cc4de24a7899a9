"""A clear error for `backward` on a result that was computed without gradients."""

from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError


class NoGradient(SeqmodelsError, RuntimeError):
    """A RuntimeError too, as torch's own is."""


class _Explained(Tensor):
    """A plain tensor in all but `backward`, as are the floating-point results made from it."""

    def backward(self, *arguments: Any, **settings: Any) -> None:
        raise NoGradient(
            "this score has no gradient, because NumPy and pandas input gives plain results; "
            "pass a tensor, such as torch.tensor(x, requires_grad=True)"
        )

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*args, **(kwargs or {}))
            is_loss = (
                function in _TOWARD_A_LOSS and type(result) is Tensor and not result.requires_grad
            )
            return result.as_subclass(cls) if is_loss else result

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(Tensor), spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict) -> Tensor:
        return self.as_subclass(Tensor).clone()


_TOWARD_A_LOSS = {
    *(Tensor.sum, Tensor.mean, Tensor.neg, Tensor.mul, Tensor.div),
    *(torch.sum, torch.mean, torch.neg),
}


def without_gradient(result: Tensor) -> Tensor:
    return result.as_subclass(_Explained)

"""Incremental evaluation of functions whose output frames each depend on a few input frames."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Window(NamedTuple):
    """A function of a sequence of frames, and the context that each of its outputs needs.

    Output `k` may depend on the inputs from `stride * k - past` to `stride * (k + 1) + future`,
    the last excluded.

    Attributes:
        function: Maps frames `[1, T, D]` and their length `[1]` to `[1, ceil(T / stride), E]`.
        past: The number of earlier inputs, a multiple of `stride`.
        future: The number of later inputs.
        stride: The number of inputs for each output.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    past: int
    future: int
    stride: int = 1


def frames_ahead(windows: Iterable[Window]) -> int:
    """Return how many input frames a chain of windows needs beyond the end of an output frame."""
    total, stride = 0, 1
    for window in windows:
        total, stride = total + stride * window.future, stride * window.stride
    return total


class WindowStream:
    """The state of a `Window` over one sequence, which gives the outputs of the whole sequence."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self._inputs: Tensor | None = None
        self._n_done = 0  # outputs of `_inputs` that have been returned

    def push(self, x: Tensor | None, final: bool = False) -> Tensor | None:
        """Take frames `[1, T, D]`, and return the outputs that they complete. None means no frames.

        With `final`, the sequence ends here and all the remaining outputs are returned.
        """
        function, past, future, stride = self.window
        if x is not None:
            self._inputs = x if self._inputs is None else torch.cat([self._inputs, x], 1)
        if (inputs := self._inputs) is None:
            return None
        length, first = inputs.shape[1], self._n_done
        if (end := -(-length // stride) if final else (length - future) // stride) <= first:
            return None
        n_dropped = max(0, end - past // stride)
        self._inputs, self._n_done = inputs[:, stride * n_dropped :], end - n_dropped
        return function(inputs, torch.tensor([length], device=inputs.device))[:, first:end]

"""What the emissions that classify a window of frames with a network share."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.base import Emission
from seqmodels.emissions.frames import valid_frames

ACTIVATIONS = {"sigmoid": nn.Sigmoid, "relu": nn.ReLU}


class MLP(nn.Sequential, Serialisable):
    """[N, n_inputs] to logits [N, n_outputs], through layers of the `hidden` sizes."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        hidden: Sequence[PositiveInt] = (200,),
        activation: Literal["sigmoid", "relu"] = "sigmoid",
        dropout: Proportion = 0.0,
        input_noise: NonNegative = 0.0,
    ) -> None:
        if activation not in ACTIVATIONS:
            raise SeqmodelsError(f'activation is {" or ".join(ACTIVATIONS)}, not "{activation}"')
        if not isinstance(hidden, Sequence) or min(hidden, default=1) < 1:
            raise SeqmodelsError(f"hidden is a list of layer sizes, such as [200], not {hidden}")
        sizes, layers = [n_inputs, *hidden], []
        for before, after in zip(sizes, hidden, strict=False):
            layers += [nn.Linear(before, after), ACTIVATIONS[activation](), nn.Dropout(dropout)]
        super().__init__(*layers, nn.Linear(sizes[-1], n_outputs))
        self.n_inputs, self.n_outputs, self.hidden = n_inputs, n_outputs, hidden
        self.activation, self.dropout, self.input_noise = activation, dropout, input_noise

    def forward(self, input: Tensor) -> Tensor:
        if self.training and self.input_noise:
            input = torch.add(input, torch.randn_like(input), alpha=self.input_noise)
        return super().forward(input)


class FrameClassifier(Emission):
    """Scores are log posteriors less `prior_scale` times log priors.

    The window is a frame and `context` frames on each side, `stride` apart.
    """

    log_priors: Tensor

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        architecture: Mapping[str, Any],
        context: int,
        stride: int,
        prior_scale: float,
    ) -> None:
        super().__init__()
        if context < 0 or stride < 1:
            raise SeqmodelsError(
                f"context must be at least 0 and stride at least 1, not {context} and {stride}"
            )
        self.n_features, self.architecture = n_features, dict(architecture)
        self.context, self.stride, self.prior_scale = context, stride, prior_scale
        self.window_size = n_features * (2 * context + 1)
        self.register_buffer("log_priors", torch.zeros(n_classes).log_softmax(0))

    def log_posteriors_at(self, windows: Tensor, columns: Tensor) -> Tensor:
        """Windows [N,W] to the log posteriors of K columns each, [N,K]."""
        raise NotImplementedError

    def class_of(self, columns: Tensor) -> Tensor:
        """The network's output behind each of the columns."""
        raise NotImplementedError

    def score_windows(self, windows: Tensor) -> Tensor:
        """[N,W] to [N,U]."""
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        inside = valid_frames(x, lengths).nonzero(as_tuple=True)  # the one wait for a device
        scores = x.new_zeros(*x.shape[:2], self.n_columns)
        return scores.index_put_(inside, self.score_windows(self.windows(x, lengths, inside)))

    def windows(self, x: Tensor, lengths: Tensor, chosen: tuple[Tensor, ...]) -> Tensor:
        """Around the `chosen` rows [N] and times [N] of x [B,T,D]: [N,W]. The ends repeat."""
        rows, times = (places[:, None] for places in chosen)
        steps = self.stride * torch.arange(-self.context, self.context + 1, device=x.device)
        times = (times + steps).minimum(lengths.to(x.device)[rows] - 1).clamp(min=0)
        frames = x.flatten(0, 1).index_select(0, (rows * x.shape[1] + times).flatten())
        return frames.view(-1, self.window_size)

    def set_priors(self, counts: Tensor) -> None:
        """From each class's count of frames. One more each keeps an unseen class finite."""
        self.log_priors.copy_((counts + 1).log().log_softmax(0))

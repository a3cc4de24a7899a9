"""The base of emissions that classify a window of frames with a network, and a default MLP."""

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
    """A multilayer perceptron from inputs `[N, n_inputs]` to logits `[N, n_outputs]`.

    Args:
        n_inputs: The size of the input, such as a flattened window of frames.
        n_outputs: The number of classes.
        hidden: The sizes of the hidden layers. The default is one layer of 200 units.
        activation: The hidden layers' nonlinearity, "sigmoid" (the default) or "relu".
        dropout: The dropout probability after each hidden layer, in training only. Default 0.
        input_noise: The standard deviation of Gaussian noise added to the input, in training
            only. Default 0.
    """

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
    """An emission whose scores are a network's log posteriors minus scaled log class priors.

    The network's input is a window of W values: a frame and its neighbours, concatenated.

    Args:
        n_features: The number of features D in a frame.
        n_classes: The number of network outputs.
        architecture: The config entry from which a subclass builds its network.
        context: The number of neighbouring frames on each side.
        stride: The spacing of the frames in a window.
        prior_scale: The weight of the log priors. 1 gives scaled likelihoods, and 0 posteriors.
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
        """Compute the log posteriors `[N, K]` of K given states for each window `[N, W]`."""
        raise NotImplementedError

    def class_of(self, columns: Tensor) -> Tensor:
        """Map each state index in `columns` to the index of the network output that scores it."""
        raise NotImplementedError

    def score_windows(self, windows: Tensor) -> Tensor:
        """Compute every state's log score `[N, U]` from flattened windows of frames `[N, W]`."""
        raise NotImplementedError

    def frame_context(self) -> tuple[int, int]:
        """Return how many earlier and later frames a frame's scores depend on."""
        return self.context * self.stride, self.context * self.stride

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        inside = valid_frames(x, lengths).nonzero(as_tuple=True)  # the only device synchronisation
        scores = x.new_zeros(*x.shape[:2], self.n_columns)
        return scores.index_put_(inside, self.score_windows(self.windows(x, lengths, inside)))

    def windows(self, x: Tensor, lengths: Tensor, chosen: tuple[Tensor, ...]) -> Tensor:
        """Gather the flattened context windows `[N, W]` around N frames of `x` `[B, T, D]`.

        `chosen` is the frames' sequence indices `[N]` and times `[N]`. The first and last frames
        of a sequence are repeated where a window extends past its ends.
        """
        rows, times = (places[:, None] for places in chosen)
        steps = self.stride * torch.arange(-self.context, self.context + 1, device=x.device)
        times = (times + steps).minimum(lengths.to(x.device)[rows] - 1).clamp(min=0)
        frames = x.flatten(0, 1).index_select(0, (rows * x.shape[1] + times).flatten())
        return frames.view(-1, self.window_size)

    def set_priors(self, counts: Tensor) -> None:
        """Set the log class priors from each class's frame count, with add-one smoothing."""
        self.log_priors.copy_((counts + 1).log().log_softmax(0))

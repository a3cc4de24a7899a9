"""A pretrained network of the wav2vec2 family as a model's features, or as its encoder.

    samples -> convolutions -> transformer layers 1..n -> (a CTC head)

`Frozen` runs any first part of that, and its frames are cached. `Transformer` is the rest, for
fine-tuning. Each holds its own config and weights, so a checkpoint needs no hub. After Baevski,
Zhou, Mohamed and Auli, "wav2vec 2.0" (2020).
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.constraints import NonNegative, NonNegativeInt, PositiveInt, TargetConfig
from seqmodels.base.devices import full_precision
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.serialisation import Serialisable, dotted_name
from seqmodels.features.array_api import Array, library_of
from seqmodels.features.encoder import Encoder, replaces_features
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.huggingface import HEAD, Published, config_of, transformers
from seqmodels.features.source import Frames, FrameSource

# Seconds. A longer clip is taken in pieces with margins, since attention's cost is quadratic.
WHOLE, PIECE, MARGIN = 60.0, 20.0, 2.0


class Transformer(nn.Module, Serialisable):
    """The convolutions' frames [B,T,n_inputs] to the library's `hidden_states[layer]` [B,T,D]."""

    def __init__(self, n_inputs: int, config: Mapping[str, Any], layer: int) -> None:
        super().__init__()
        self.n_inputs, self.config, self.layer = n_inputs, dict(config), layer
        model = _architecture({**config, "num_hidden_layers": max(layer, 1)})
        self.feature_projection, self.encoder = model.feature_projection, model.encoder
        del self.encoder.layers[layer:]
        if config.get("do_stable_layer_norm") and layer < config["num_hidden_layers"]:
            self.encoder.layer_norm = nn.Identity()  # it belongs after the last layer

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self.config["model_type"] == "data2vec-audio" or self.config.get("conv_pos_batch_norm"):
            # Their layers of position let padding leak in, whatever the mask.
            sizes = lengths.clamp(min=1).tolist()
            clips = [self.hidden(own[None, :n])[0] for own, n in zip(x, sizes, strict=True)]
            y = pad_sequence(clips, batch_first=True)
            return nn.functional.pad(y, (0, 0, 0, x.shape[1] - y.shape[1])), lengths
        mask = torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]
        return self.hidden(x, mask), lengths

    def hidden(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        projected = self.feature_projection(x)
        projected = projected[0] if isinstance(projected, tuple) else projected
        return self.encoder(projected, attention_mask=mask)[0]


class _Network(nn.Module):
    """The modules have the names that the published weights give them."""

    def __init__(self, config: Mapping[str, Any], layer: int | None, head: bool) -> None:
        super().__init__()
        self.feature_extractor = _architecture({**config, "num_hidden_layers": 1}).feature_extractor
        self.lm_head = nn.Linear(config["hidden_size"], config["vocab_size"]) if head else None
        self._rest = [] if layer is None else [Transformer(config["conv_dim"][-1], config, layer)]
        for rest in self._rest:
            self.feature_projection, self.encoder = rest.feature_projection, rest.encoder

    def forward(self, samples: Tensor) -> Tensor:
        """Samples [N] to frames [T,C]."""
        x = self.feature_extractor(samples[None]).mT
        for rest in self._rest:
            x = rest.hidden(x)
        return (self.lm_head(x) if self.lm_head else x)[0]


class Frozen(FrameSource):
    """The output of a transformer `layer`; of the convolutions if that is None; or of the `head`.

    Each clip is run alone, because the first convolution may be normalised over time. It is heard
    between `padding` seconds of silence, whose frames are dropped. The `weights` are constants,
    which no optimiser sees and all copies share.
    """

    def __init__(
        self,
        config: Mapping[str, Any],
        weights: Mapping[str, Tensor],
        layer: int | None,
        head: bool = False,
        sample_rate: int = 16000,
        standardise: bool = True,
        padding: float = 0.0,
    ) -> None:
        self.config, self.weights, self.layer, self.head = dict(config), dict(weights), layer, head
        self.sample_rate, self.standardise, self.padding = sample_rate, standardise, padding
        width = config["conv_dim"][-1] if layer is None else config["hidden_size"]
        self.n_features = config["vocab_size"] if head else width
        self._step, self.window_length = 1, 1
        for kernel, stride in zip(config["conv_kernel"], config["conv_stride"], strict=True):
            self.window_length += (kernel - 1) * self._step
            self._step *= stride
        self.hop, self._device = self._step / sample_rate, torch.device("cpu")

    @classmethod
    def of(cls, model: Published, layer: int | None, padding: float = 0.0) -> Frozen:
        """With only the weights that it uses, and with the model's head if it came with one."""
        head = any(name.startswith(HEAD) for name in model.weights)
        with torch.device("meta"):
            names = _Network(model.config, layer, head).state_dict()
        weights = {name: model.weights[name].clone() for name in names}  # from a mapped file
        return cls(
            model.config, weights, layer, head, model.sample_rate, model.standardise, padding
        )

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr({**self.settings(), "weights": None}).encode())
        for _, values in sorted(self.weights.items()):
            digest.update(values.contiguous().numpy(force=True).data)
        return f"{type(self).__name__} {digest.hexdigest()}"

    def work_on(self, device: torch.device) -> None:
        self._device = device

    def __deepcopy__(self, memo: dict) -> Frozen:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_network"}

    @cached_property
    def _network(self) -> _Network:
        with torch.inference_mode(False):  # its first use may be in a validation step
            with torch.device("meta"):
                network = _Network(self.config, self.layer, self.head)
            try:
                network.load_state_dict(self.weights, assign=True)
            except RuntimeError as error:
                raise SeqmodelsError(f"the pretrained weights are damaged: {error}") from error
            return network.requires_grad_(False).eval()

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        self._check(samples, source)
        if samples.min() == samples.max():
            raise AudioError(source, "holds only digital silence", "silent")
        is_array, x = isinstance(samples, np.ndarray), samples
        if self.standardise:  # in the library's order of operations, which gives the same bits
            x = x - x.mean()
            x = x / library_of(x).sqrt((x * x).mean() + 1e-7)
        x = torch.tensor(x) if is_array else x
        with torch.inference_mode(False):
            network = self._network.to(self._device)
        with full_precision(self._device):  # the cache must not depend on who filled it
            extra = round(self.padding / self.hop)
            padded = nn.functional.pad(x.float().to(self._device), [extra * self._step] * 2)
            values = self._in_pieces(network, padded)[extra : -extra or None]
        offset = (self.window_length - self._step) / 2 / self.sample_rate
        frames = values.numpy(force=True) if is_array else values.to(samples)
        return Frames(frames, offset, len(samples) / self.sample_rate)

    def _in_pieces(self, network: _Network, x: Tensor) -> Tensor:
        if len(x) <= WHOLE * self.sample_rate:
            return network(x)
        n_frames, margin = (len(x) - self.window_length) // self._step + 1, round(MARGIN / self.hop)
        size, pieces = math.ceil(n_frames / math.ceil(n_frames * self.hop / PIECE)), []
        for first in range(0, n_frames, size):
            before, last = min(first, margin), first + size + margin - 1
            piece = x[(first - before) * self._step : last * self._step + self.window_length]
            pieces.append(network(piece)[before : before + size])
        return torch.cat(pieces)


def _architecture(config: dict[str, Any]) -> Any:
    return transformers().AutoModel.from_config(config_of(config), trust_remote_code=False)


@replaces_features
def pretrained(
    features: TargetConfig,
    name: str,
    layer: NonNegativeInt | None = None,
    frozen: bool = True,
    n_components: PositiveInt | None = None,
    padding: NonNegative = 0.0,
) -> tuple[FrontEnd, Encoder | None]:
    """The model `name`, a folder or a name on the hub, up to a `layer` or to its last.

    A `frozen` layer is normalised as the `features` say. With `n_components`, that many principal
    components and their deltas stand for it. Otherwise the transformer is an encoder that learns.
    """
    model = Published.named(name)
    n_layers = model.config["num_hidden_layers"]
    if (layer := n_layers if layer is None else layer) > n_layers:
        raise SeqmodelsError(f"{name} has {n_layers} layers, so model.encoder.layer is not {layer}")
    if frozen:
        own: TargetConfig = {
            "analysis": Frozen.of(model, layer, padding),
            "n_reduced": n_components or 0,
        }
        own["streams"] = ("deltas",) if n_components else ("static",)
        return FrontEnd(**features | own), None
    front_end = FrontEnd(Frozen.of(model, None, padding), "none", streams=("static",))
    architecture = {"_target_": dotted_name(Transformer), "config": model.config, "layer": layer}
    encoder = Encoder(architecture, front_end.n_features, model.config["hidden_size"])
    encoder.module.load_state_dict({key: model.weights[key] for key in encoder.module.state_dict()})
    return front_end, encoder.eval()

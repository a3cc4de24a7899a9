"""A pretrained wav2vec2-family network as a model's features, or as its trainable encoder.

    samples -> convolutions -> transformer layers 1..n -> (a CTC head)

`Frozen` runs any initial part of that chain, and its frames are cached. `Transformer` is the part
after the convolutions, for fine-tuning. Each stores its config and weights, so a checkpoint loads
without the hub. After Baevski, Zhou, Mohamed and Auli, "wav2vec 2.0" (2020).
"""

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
from seqmodels.features.frame_source import Frames, FrameSource
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.huggingface import HEAD, HubModel, config_of, transformers

# In seconds. Attention is quadratic, so a clip over WHOLE is run in pieces with margins.
WHOLE, PIECE, MARGIN = 60.0, 20.0, 2.0


class Transformer(nn.Module, Serialisable):
    """The feature projection and first `layer` transformer layers of a wav2vec2-family model.

    It maps the convolutions' output `[B, T, n_inputs]` to what the `transformers` package calls
    `hidden_states[layer]`, `[B, T, D]`.
    """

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
            # Their positional convolutions let padding leak in despite the mask.
            sizes = lengths.clamp(min=1).tolist()
            clips = [self.hidden(clip[None, :n])[0] for clip, n in zip(x, sizes, strict=True)]
            y = pad_sequence(clips, batch_first=True)
            return nn.functional.pad(y, (0, 0, 0, x.shape[1] - y.shape[1])), lengths
        mask = torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]
        return self.hidden(x, mask), lengths

    def hidden(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        projected = self.feature_projection(x)
        projected = projected[0] if isinstance(projected, tuple) else projected
        return self.encoder(projected, attention_mask=mask)[0]


class _Network(nn.Module):
    """A wav2vec2-family network up to a given layer, with Hugging Face's state-dict keys."""

    def __init__(self, config: Mapping[str, Any], layer: int | None, head: bool) -> None:
        super().__init__()
        self.feature_extractor = _architecture({**config, "num_hidden_layers": 1}).feature_extractor
        self.lm_head = nn.Linear(config["hidden_size"], config["vocab_size"]) if head else None
        self._rest = [] if layer is None else [Transformer(config["conv_dim"][-1], config, layer)]
        for rest in self._rest:  # in a list, so that its weights are not registered a second time
            self.feature_projection, self.encoder = rest.feature_projection, rest.encoder

    def forward(self, samples: Tensor) -> Tensor:
        """Convert one clip's samples `[N]` to frames `[T, C]`."""
        x = self.feature_extractor(samples[None]).mT
        for rest in self._rest:
            x = rest.hidden(x)
        return (self.lm_head(x) if self.lm_head else x)[0]


class Frozen(FrameSource):
    """A feature extractor that runs a pretrained wav2vec2-family network with fixed weights.

    Each clip is run separately, because the first convolution may be normalised over time.

    Args:
        config: The network's architecture settings.
        weights: Its state dict. No optimiser sees it, and all copies of the model share it.
        layer: The transformer layer to output, or None for the output of the convolutions.
        head: Whether to apply the CTC head, and output its logits.
        sample_rate: The sample rate that the network expects, in Hz.
        standardise: Whether to scale each waveform to mean 0 and variance 1.
        padding: Seconds of silence to add at each end of a clip. Their frames are dropped.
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
    def of(cls, model: HubModel, layer: int | None, padding: float = 0.0) -> "Frozen":
        """Build a fixed feature extractor from a wav2vec2-family model, up to transformer `layer`.

        Later layers' weights are dropped. A CTC head is applied if `model` was loaded with one.
        """
        head = any(name.startswith(HEAD) for name in model.weights)
        with torch.device("meta"):
            names = _Network(model.config, layer, head).state_dict()
        weights = {name: model.weights[name].clone() for name in names}  # copy from the memory map
        audio = model.sample_rate, model.standardise, padding
        return cls(model.config, weights, layer, head, *audio)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr({**self.settings(), "weights": None}).encode())
        for _, values in sorted(self.weights.items()):
            digest.update(values.contiguous().numpy(force=True).data)
        return f"{type(self).__name__} {digest.hexdigest()}"

    def set_device(self, device: torch.device) -> None:
        self._device = device

    def __deepcopy__(self, memo: dict) -> "Frozen":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_network"}

    @cached_property
    def _network(self) -> _Network:
        with torch.inference_mode(False):  # the first call may be in a validation step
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
            raise AudioError(source, "contains only digital silence", "silent")
        is_array, x = isinstance(samples, np.ndarray), samples
        if self.standardise:  # in the same order as `transformers`, for identical results
            x = x - x.mean()
            x = x / library_of(x).sqrt((x * x).mean() + 1e-7)
        x = torch.tensor(x) if is_array else x
        with torch.inference_mode(False):
            network = self._network.to(self._device)
        with full_precision(self._device):  # cached frames must not depend on the device
            extra = round(self.padding / self.hop)
            padded = nn.functional.pad(x.float().to(self._device), [extra * self._step] * 2)
            values = self._run_in_chunks(network, padded)[extra : -extra or None]
        offset = (self.window_length - self._step) / 2 / self.sample_rate
        frames = values.numpy(force=True) if is_array else values.to(samples)
        return Frames(frames, offset, len(samples) / self.sample_rate)

    def _run_in_chunks(self, network: _Network, x: Tensor) -> Tensor:
        """Run the network on samples `[N]`, in overlapping chunks if they last over a minute."""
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
    """Build an untrained `transformers` model from its architecture settings."""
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
    """Build a front end from a pretrained wav2vec2-family model (`model/encoder=wav2vec2`).

    Args:
        features: The `features` config, whose normalisation settings apply to a frozen layer.
        name: A model's name on the Hugging Face hub, or a folder. It needs no CTC head.
        layer: The layer to use, as in `hidden_states[layer]` of `transformers`. None is the last.
            Later layers are dropped.
        frozen: If True, the layer's output is computed once for each clip, cached, and used in
            place of MFCCs. If False, only the convolutions are frozen, and the transformer is an
            encoder that stages trained by gradient fine-tune.
        n_components: The number of principal components to which a frozen layer is reduced before
            deltas are added. None keeps the whole layer, without deltas.
        padding: Seconds of silence to add at each end of a clip, whose frames are dropped. Networks
            that were trained on sentences do badly on tightly trimmed words without it.

    Returns:
        The front end, and the encoder, which is None if `frozen`.

    Raises:
        SeqmodelsError: If the model cannot be loaded, or has fewer than `layer` layers.
    """
    model = HubModel.named(name)
    n_layers = model.config["num_hidden_layers"]
    if (layer := n_layers if layer is None else layer) > n_layers:
        raise SeqmodelsError(f"{name} has {n_layers} layers, so model.encoder.layer is not {layer}")
    if frozen:
        analysis, stream = Frozen.of(model, layer, padding), "deltas" if n_components else "static"
        overrides: TargetConfig = {"analysis": analysis, "streams": (stream,)}
        overrides["n_reduced"] = n_components or 0
        return FrontEnd(**features | overrides), None
    front_end = FrontEnd(Frozen.of(model, None, padding), "none", streams=("static",))
    architecture = {"_target_": dotted_name(Transformer), "config": model.config, "layer": layer}
    encoder = Encoder(architecture, front_end.n_features, model.config["hidden_size"])
    encoder.module.load_state_dict({key: model.weights[key] for key in encoder.module.state_dict()})
    return front_end, encoder.eval()

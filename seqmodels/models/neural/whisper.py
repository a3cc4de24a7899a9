"""Whisper's features, and its encoder's weights as the starting point of a `Transformer`.

The network that results is not yet Whisper's: it has frames of 30 ms and not 20, attends only to
nearby frames, and has positions that repeat. Training mends what those changes break.

Source: Radford and others, "Robust speech recognition via large-scale weak supervision" (2022).
"""

import math

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import PositiveInt
from seqmodels.base.errors import FileError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.features.array_api import Array, as_numpy, library_of
from seqmodels.features.causal import CausalFilterBank
from seqmodels.features.huggingface import read_tensors
from seqmodels.models.neural.transformer import Transformer

FLOOR = 2e-7  # of a band's power, relative to the speech; Whisper clips 80 dB below its peak
# Whisper's band energy for a power of 1 here, if the speech is 24 dB below full scale.
GAIN = 0.0135
SLOWEST_TIME_SCALE = 10_000  # of Whisper's sinusoidal positions
FROZEN_AT = 200  # sinusoids slower than the period keep their values at this position
PREFIX = "model.encoder."


class WhisperFilterBank(CausalFilterBank):
    """Causal log energies in Whisper's mel bands, which are evenly spaced below 1 kHz.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_bands: The number of mel bands, which is the number of features.
    """

    def __init__(self, sample_rate: PositiveInt = 16000, n_bands: PositiveInt = 80) -> None:
        super().__init__(sample_rate, n_bands, low=0.0, pre_emphasis=0.0)

    def taper(self) -> np.ndarray:
        return np.hanning(self.window_length)

    def weights(self) -> np.ndarray:
        from torchaudio.functional import melscale_fbanks

        sizes = len(self.frequencies), 0.0, self.sample_rate / 2, self.n_bands, self.sample_rate
        bank = as_numpy(melscale_fbanks(*sizes, mel_scale="slaney"))
        return bank / bank.sum(0)

    def features(self, measurements: Array) -> Array:
        return library_of(measurements).log(measurements + FLOOR)


def start_from_whisper(model: AcousticModel, name: str) -> None:
    """Copy the encoder of the Whisper model `name`, on the hub or in a folder, into `model`'s.

    Raises:
        FileError: If the features or the encoder do not fit that model's.
    """
    network, front_end = model.encoder and model.encoder.module, model.front_end
    has_features = isinstance(front_end.analysis, WhisperFilterBank)
    if not (isinstance(network, Transformer) and has_features and front_end.normalise == "corpus"):
        raise FileError(name, "needs model/encoder=transformer and features=whisper_fbank")
    weights = {k.removeprefix(PREFIX): v.float() for k, v in read_tensors(name, PREFIX).items()}
    try:
        values = _renamed(weights, len(network.layers))
        # Whisper's input is (log10(GAIN * power) + 4) / 4, and ours is normalised log power.
        scale = front_end.variance.sqrt().cpu().float() / (4 * math.log(10))
        shift = (front_end.mean.cpu().float() + math.log(GAIN)) / (4 * math.log(10)) + 1
        values["first.bias"] += values["first.weight"] @ shift.repeat(3)
        values["first.weight"] *= scale.repeat(3)
        values["positions"] = periodic_sinusoids(*network.positions.shape)
        network.load_state_dict(network.state_dict() | values)
    except (KeyError, RuntimeError) as error:
        raise FileError(name, f"is not a Whisper model of model.encoder's size: {error}") from error


def periodic_sinusoids(period: int, width: int) -> Tensor:
    """Return Whisper's position embeddings `[period, width]`, retuned to repeat after `period`."""
    rates = SLOWEST_TIME_SCALE ** -torch.linspace(0, 1, width // 2)
    cycles = rates * period / math.tau
    retuned = torch.where(cycles > 1, cycles.round(), 0) * math.tau / period
    angles = (torch.arange(period)[:, None] - FROZEN_AT) * retuned + FROZEN_AT * rates
    return torch.cat([angles.sin(), angles.cos()], 1)


def _renamed(weights: dict[str, Tensor], n_layers: int) -> dict[str, Tensor]:
    """Return the weights of a Hugging Face Whisper encoder, by their names in a `Transformer`."""
    names, values = {"first": "conv1", "second": "conv2", "norm": "layer_norm"}, {}
    for n in range(n_layers):
        layer = f"layers.{n}."
        for ours, theirs in (
            ("attention_norm", "self_attn_layer_norm"),
            ("output", "self_attn.out_proj"),
            ("feed_forward_norm", "final_layer_norm"),
            ("up", "fc1"),
            ("down", "fc2"),
        ):
            names[layer + ours] = layer + theirs
        q, k, v = (f"{layer}self_attn.{letter}_proj." for letter in "qkv")
        biases = weights[q + "bias"], 0 * weights[q + "bias"], weights[v + "bias"]  # keys have none
        values[layer + "inputs.weight"] = torch.cat(
            [weights[part + "weight"] for part in (q, k, v)]
        )
        values[layer + "inputs.bias"] = torch.cat(biases)
    for ours, theirs in names.items():
        weight, values[f"{ours}.bias"] = weights[f"{theirs}.weight"], weights[f"{theirs}.bias"]
        values[f"{ours}.weight"] = weight.mT.flatten(1) if weight.ndim == 3 else weight
    return values

"""Loading of wav2vec2-family models from the Hugging Face hub or a folder, without their code.

Only classes that ship with `transformers` are built, and only from their architecture settings.
Weights come from safetensors, or from a pickle that contains nothing but tensors.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from seqmodels.base.errors import FileError, SeqmodelsError, format_list
from seqmodels.base.files import is_offline

PREFIX = "hf:"
# All have convolutions, a projection and a transformer, with the same module names.
FAMILIES = ("wav2vec2", "hubert", "wavlm", "data2vec-audio", "unispeech", "unispeech-sat")
WEIGHTS = (
    ("model.safetensors", "model-*.safetensors"),
    ("pytorch_model.bin", "pytorch_model-*.bin"),
)
# Training applies its own masks, and every distributed process must use every layer.
NO_MASKING = {"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "layerdrop": 0.0}
HEAD = "lm_head."


def transformers() -> Any:
    """Return the optional `transformers` package, or raise an error that says how to install it."""
    try:
        import transformers
    except ImportError as error:
        cause = f"pretrained models need transformers ({error})"
        raise SeqmodelsError(f"{cause}: pip install transformers") from error
    return transformers


class HubModel(NamedTuple):
    """The config and weights of a pretrained wav2vec2-family model.

    Attributes:
        folder: The local folder of its files.
        config: Its architecture settings.
        weights: The base model's state dict, plus any CTC head's under the prefix `lm_head.`.
        sample_rate: The sample rate that it expects, in Hz.
        standardise: Whether it expects each waveform to have mean 0 and variance 1.
    """

    folder: Path
    config: dict[str, Any]
    weights: dict[str, Tensor]
    sample_rate: int
    standardise: bool

    @classmethod
    def named(cls, name: str, with_head: bool = False) -> "HubModel":
        """Load a model from a folder or a name on the hub, with its CTC head if `with_head`."""
        library, folder = transformers(), folder_of(name.removeprefix(PREFIX))
        settings = read_json(folder / "config.json")
        if settings.get("model_type") not in FAMILIES or settings.get("add_adapter"):
            kind = f"{settings.get('model_type')}{' adapter' * bool(settings.get('add_adapter'))}"
            raise FileError(name, f'is a "{kind}" model; expected one of {format_list(FAMILIES)}')
        loader = library.AutoModelForCTC if with_head else library.AutoModel
        try:
            with silence_logging(library):
                model, report = loader.from_pretrained(
                    folder,
                    config=config_of(settings),
                    dtype=torch.float32,
                    local_files_only=True,
                    output_loading_info=True,
                    trust_remote_code=False,
                    weights_only=True,
                )
        except Exception as error:  # each format of weights has errors of its own
            cause = "has no weights that can be read safely and fit its config"
            raise FileError(name, f"{cause} ({summarise(error)})") from error
        if missing := sorted(key for key in report["missing_keys"] if "masked_spec" not in key):
            if missing[0].startswith(HEAD):
                raise FileError(name, "has no CTC head; train one with model/encoder=wav2vec2")
            raise FileError(name, f"lacks the weights {format_list(missing, 3)}")
        weights = model.base_model.state_dict()
        weights |= model.lm_head.state_dict(prefix=HEAD) if with_head else {}
        audio = read_json(folder / "processor_config.json", {}).get("feature_extractor", {})
        audio = audio or read_json(folder / "preprocessor_config.json", {})
        rate, standardise = audio.get("sampling_rate", 16000), audio.get("do_normalize", True)
        config = _architecture_settings(model.config.to_dict())
        return cls(folder, config, weights, rate, standardise)


def config_of(settings: dict[str, Any]) -> Any:
    """Build a `transformers` config from the content of a config.json, or a checkpoint's copy."""
    return transformers().AutoConfig.for_model(**_architecture_settings(settings))


def _architecture_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Keep only a config's architecture settings, and turn off masking and layer dropping.

    Other settings, such as `auto_map` or the attention implementation, can name code to run.
    """
    library, family = transformers(), settings.get("model_type")
    if family not in FAMILIES:
        raise SeqmodelsError(f'expected a model of {format_list(FAMILIES)}, got "{family}"')
    allowed = library.AutoConfig.for_model(family).to_dict().keys()
    allowed -= library.PretrainedConfig().to_dict().keys()
    kept = {key: value for key, value in settings.items() if key in allowed and key[0] != "_"}
    return {**kept, **NO_MASKING, "model_type": family}


def read_tensors(name: str, prefix: str) -> dict[str, Tensor]:
    """Read the tensors whose names start with `prefix` from a model's `model.safetensors`."""
    transformers()  # it brings the hub's client and safetensors
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(folder_of(name.removeprefix(PREFIX)) / WEIGHTS[0][0], "pt") as file:
            return {key: file.get_tensor(key) for key in file.keys() if key.startswith(prefix)}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise FileError(name, f"has no readable {WEIGHTS[0][0]} ({summarise(error)})") from error


def read_json(path: Path, default: dict[str, Any] | None = None) -> dict[str, Any]:
    """Read a JSON object from a file. A missing file gives `default`, if there is one."""
    if default is not None and not path.exists():
        return default
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror})") from error
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"is not JSON ({error})") from error
    if not isinstance(content, dict):
        raise FileError(path, "contains no JSON object")
    return content


def folder_of(name: str) -> Path:
    """Return the local folder of a model, downloading the model only if necessary.

    A folder with this name is preferred, then an earlier download, so that runs are repeatable.
    """
    if name and os.path.isdir(folder := os.path.expanduser(name)):
        return Path(folder)
    if not name or name[0] in "./~" or name.count("/") > 1 or os.path.exists(name):
        raise FileError(name or PREFIX, "is no folder, nor a name on the hub such as owner/model")
    with suppress(Exception):  # a download may repair a missing or broken copy
        return _snapshot(name, download=False)
    if is_offline():
        raise FileError(name, "is no folder, has not been downloaded, and SEQMODELS_OFFLINE is set")
    try:
        return _snapshot(name, download=True)
    except Exception as error:  # the hub's client and its HTTP library raise many types
        cause = f"is no folder, and cannot be downloaded ({summarise(error)})"
        raise FileError(name, cause) from error


def _snapshot(name: str, download: bool) -> Path:
    """Return a model's hub cache folder, fetching only its settings and one format of weights.

    Without `download`, only files that are already cached are used.
    """
    from huggingface_hub import snapshot_download

    for patterns in WEIGHTS:
        wanted = ["*.json", "merges.txt", *patterns]
        folder = Path(snapshot_download(name, allow_patterns=wanted, local_files_only=not download))
        if any(any(folder.glob(pattern)) for pattern in patterns):
            return folder
    raise FileNotFoundError("it has neither model.safetensors nor pytorch_model.bin")


@contextmanager
def silence_logging(library: Any) -> Iterator[None]:
    """Suppress the progress bars of `transformers`, and its warnings about unused weights."""
    logging = library.utils.logging
    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()


def summarise(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]:.200}"

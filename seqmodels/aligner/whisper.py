"""Transcription by a Whisper model from the Hugging Face hub, for recordings without a text.

Long pauses are shortened, since Whisper invents words in silence. The rest is cut at quiet moments
into pieces that fit the model's window. Whisper's own time stamps are not used, because many
fine-tuned models have lost them.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import babel.core
import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from seqmodels.aligner.pauses import ShortenedAudio
from seqmodels.base.errors import FileError, SeqmodelsError, format_list
from seqmodels.base.progress import tracked
from seqmodels.features.huggingface import (
    PREFIX,
    folder_of,
    read_json,
    silence_logging,
    summarise,
    transformers,
)

QUIET_SECONDS = 0.3  # the length of the quietest moment, at whose middle a piece ends
MULTILINGUAL_TOKENS = 51865  # the models for English alone have fewer
# Whisper's published rules: a piece is decoded again, at a higher temperature, if its text repeats
# itself or is improbable, and is skipped if it is probably not speech.
DECODING = {
    "temperature": (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
    "compression_ratio_threshold": 1.35,
    "logprob_threshold": -1.0,
    "no_speech_threshold": 0.6,
}
OWN_CODES = {"jv": "jw", "nb": "no", "fil": "tl"}  # where Whisper's codes differ from CLDR's


def is_whisper(name: str) -> bool:
    """Return whether a model's name is "hf:NAME" for a Whisper model, which is then downloaded."""
    if not name.startswith(PREFIX):
        return False
    transformers()  # says what to install
    settings = read_json(folder_of(name.removeprefix(PREFIX)) / "config.json")
    return settings.get("model_type") == "whisper"


class Whisper:
    """A Whisper model that writes down speech in the language in which it is spoken.

    Args:
        name: "hf:NAME", for a folder or a model on the hub. No code from the hub is run.
        language: The speech's language, as a code such as "de", "deu" or "pt-BR". By default it is
            the language that the model was fine-tuned for, or else is detected.
        device: The PyTorch device.

    Attributes:
        sample_rate: The rate of the samples that the model takes, in Hz.
    """

    def __init__(self, name: str, language: str | None = None, device: str = "cpu") -> None:
        library, folder = transformers(), folder_of(name.removeprefix(PREFIX))
        with silence_logging(library):
            self._model, self._analysis, self._tokenizer = _load(name, folder)
        self.sample_rate = self._analysis.sampling_rate
        settings = read_json(folder / "config.json")
        settings |= read_json(folder / "generation_config.json", {})
        config = _generation_config(self._model.config, self._tokenizer.get_vocab(), settings)
        self._model.generation_config, self._prompt = config, dict[str, Any]()
        codes = sorted(token[2:-2] for token in getattr(config, "lang_to_id", ["<|en|>"]))
        code, own = language and whisper_code(language), settings.get("language")
        # A model that was fine-tuned for a new language borrows the token of another.
        if code and code not in codes and not (own and config.is_multilingual):
            cause = f'cannot transcribe the language "{language}", only {format_list(codes, 100)}'
            raise FileError(name, cause)
        if config.is_multilingual:
            self._prompt = {"task": "transcribe", "language": code if code in codes else own}
        try:
            self._model.to(device)
        except (AssertionError, RuntimeError) as error:
            raise SeqmodelsError(f'cannot use the device "{device}": {error}') from error

    def transcribe(self, samples: np.ndarray) -> str:
        """Return the text of `samples` `[N]` of any length, with a line for each piece."""
        sound = ShortenedAudio(samples, self.sample_rate)
        if sound.is_flat or not (samples.any() and np.isfinite(samples).all()):
            return ""
        pieces = cut_at_quiet(sound.samples, self.sample_rate, self._analysis.n_samples)
        with torch.random.fork_rng(), silence_logging(transformers()):
            torch.manual_seed(0)  # so that a second run gives the same words
            lines = [self._decode(piece) for piece in tracked("running Whisper", pieces)]
        return "\n".join(filter(None, lines))

    def _decode(self, piece: np.ndarray) -> str:
        inputs = self._analysis(piece, sampling_rate=self.sample_rate, return_tensors="pt")
        features = inputs.input_features.to(self._model.device)
        tokens = self._model.generate(features, **self._prompt, **DECODING)
        return " ".join(self._tokenizer.decode(tokens[0], skip_special_tokens=True).split())


def cut_at_quiet(samples: np.ndarray, rate: int, longest: int) -> Iterator[np.ndarray]:
    """Yield consecutive pieces of `samples` `[N]` that have at most `longest` samples.

    Each ends at the quietest moment of its second half. The last is never a mere scrap.
    """
    while len(samples) > longest:
        first, end = longest // 2, min(longest, len(samples) - longest // 10)
        power = np.diff(samples[first:end].astype(np.float64)) ** 2
        cut = first + int(uniform_filter1d(power, round(QUIET_SECONDS * rate)).argmin())
        yield samples[:cut]
        samples = samples[cut:]
    yield samples


def _load(name: str, folder: Path) -> tuple[Any, Any, Any]:
    """Return the network, the feature extractor and the tokenizer that are in a model's folder."""
    library, settings = transformers(), read_json(folder / "config.json")
    # Only the architecture is kept, since other settings can name code to run.
    allowed = library.WhisperConfig().to_dict().keys() - library.PretrainedConfig().to_dict().keys()
    try:
        model, report = library.WhisperForConditionalGeneration.from_pretrained(
            folder,
            config=library.WhisperConfig(**{k: v for k, v in settings.items() if k in allowed}),
            generation_config=library.GenerationConfig(),
            dtype=torch.float32,
            local_files_only=True,
            output_loading_info=True,
            trust_remote_code=False,
            weights_only=True,
        )
        analysis = library.WhisperFeatureExtractor.from_pretrained(folder, local_files_only=True)
        tokenizer = library.WhisperTokenizer.from_pretrained(folder, local_files_only=True)
    except Exception as error:  # each kind of file has errors of its own
        raise FileError(name, f"cannot be loaded as Whisper ({summarise(error)})") from error
    if missing := sorted(report["missing_keys"]):
        raise FileError(name, f"lacks the weights {format_list(missing, 3)}")
    special = {"<|startoftranscript|>", "<|notimestamps|>"}
    if tokenizer.vocab_size <= 1 or not special <= tokenizer.get_vocab().keys():
        raise FileError(name, "lacks Whisper's tokenizer: add the tokenizer.json of its base model")
    return model.eval(), analysis, tokenizer


def _generation_config(architecture: Any, ids: dict[str, int], settings: dict[str, Any]) -> Any:
    """Build the decoding settings from the tokens' `ids`, and the published `settings`.

    Many fine-tuned models have no such settings, or ones that force a language or a translation.
    """
    config = transformers().GenerationConfig(
        decoder_start_token_id=ids["<|startoftranscript|>"],
        eos_token_id=ids["<|endoftext|>"],
        pad_token_id=ids["<|endoftext|>"],
        max_length=architecture.max_target_positions,
        suppress_tokens=settings.get("suppress_tokens") or None,
        begin_suppress_tokens=settings.get("begin_suppress_tokens") or None,
    )
    config.no_timestamps_token_id = ids["<|notimestamps|>"]
    is_large_enough = architecture.vocab_size >= MULTILINGUAL_TOKENS
    config.is_multilingual = settings.get("is_multilingual", is_large_enough)
    if config.is_multilingual:
        config.lang_to_id = {t: n for t, n in ids.items() if re.fullmatch(r"<\|[a-z]{2,3}\|>", t)}
        config.task_to_id = {"transcribe": ids["<|transcribe|>"]}
    return config


def whisper_code(language: str) -> str:
    """Convert a language tag such as "deu-Latn" or "pt_BR" to Whisper's code, "de" or "pt"."""
    code = re.split("[-_]", language.lower())[0]
    code = babel.core.get_global("language_aliases").get(code, code).partition("_")[0]
    return OWN_CODES.get(code, code)

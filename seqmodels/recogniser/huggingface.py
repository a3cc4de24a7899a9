"""Loading a Hugging Face CTC model, from the hub or a local folder, as a recogniser."""

from typing import Any

import numpy as np

from seqmodels.base.errors import FileError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.text.words import fold_word
from seqmodels.decoding.search.weights import Weights
from seqmodels.emissions.softmax import Softmax
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.huggingface import HubModel, read_json
from seqmodels.features.wav2vec2 import Frozen
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.transitions import FreeWeights
from seqmodels.ops.graph import NONE
from seqmodels.recogniser.letters import ANY_WORDS, LetterRecogniser

# Chosen for wav2vec2-base-960h by scripts/pretrained_ctc.py, on noisy validation speech.
WEIGHTS, UNKNOWN_RATE, MIN_FIT = Weights(lm_weight=0.3, penalty=-3.0, beam=20.0), 0.03, -1.8


def load_ctc_recogniser(name: str) -> LetterRecogniser:
    """Load the Hugging Face CTC model "hf:NAME" as a recogniser that decodes greedily.

    The whole network is frozen inside the front end, so its logits are cached like any other
    features.
    """
    published = HubModel.named(name, with_head=True)
    source = Frozen.of(published, published.config["num_hidden_layers"])
    model = AcousticModel(
        FrontEnd(source, "none", streams=("static",)),
        _topology(published, source.n_features),
        Softmax(source.n_features),
        FreeWeights(np.array([NONE])),
    )
    return LetterRecogniser(model, {}, ANY_WORDS, WEIGHTS, MIN_FIT, None, UNKNOWN_RATE)


def _topology(published: HubModel, n_columns: int) -> CTC:
    """Build the CTC topology from a Hugging Face model's vocabulary and tokenizer files.

    The blank is the model config's `pad_token_id`, which `transformers` trains with. If the config
    has none, it is the tokenizer's padding token.
    """
    path = published.folder / "vocab.json"
    settings = read_json(published.folder / "special_tokens_map.json", {})
    settings |= read_json(published.folder / "tokenizer_config.json", {})
    if "Phoneme" in str(settings.get("tokenizer_class")):
        raise FileError(path, "contains phonemes, and only models of letters can be loaded")
    columns = read_json(path)
    columns = columns[language] if (language := settings.get("target_lang")) in columns else columns
    columns = {**read_json(published.folder / "added_tokens.json", {}), **columns}
    if not all(isinstance(column, int) for column in columns.values()):
        raise FileError(path, "does not give each token a number, nor name one target_lang")
    tokens = {column: token for token, column in columns.items() if 0 <= column < n_columns}
    pad = _text_of(settings.get("pad_token", "<pad>"))
    delimiter = _text_of(settings.get("word_delimiter_token", "|"))
    blank: Any = read_json(published.folder / "config.json").get("pad_token_id")
    if blank is None and (blank := columns.get(pad)) not in tokens:
        raise FileError(path, f'has no "{pad}" among the {n_columns} outputs, to be the blank')
    if blank not in range(n_columns):
        cause = f"has the pad_token_id {blank}, which is not among the {n_columns} outputs"
        raise FileError(published.folder / "config.json", cause)
    separator = next((columns[t] for t in (delimiter, " ") if columns.get(t) in tokens), None)
    letters = [column for column in range(n_columns) if column not in (blank, separator)]
    names = [tokens.get(column, "<unk>") for column in letters]
    if len(set(map(fold_word, names))) == len(set(names)):  # our words are in lower case
        names = list(map(fold_word, names))
    return CTC((*FILLERS, *names), letters, n_columns, blank, separator, loose=True)


def _text_of(token: Any) -> Any:
    return token.get("content") if isinstance(token, dict) else token

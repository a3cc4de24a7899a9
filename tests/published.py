"""Tiny random wav2vec2-family and Whisper models, saved in the Hugging Face hub's format."""

import json

import torch
import transformers

TOKENS = ["|", "'", *"ETAOINSHRDLUWVFGXZ", "<unk>", "<pad>"]
WHISPER_SIZES = "layers", "attention_heads", "ffn_dim"
TINY = {
    "conv_dim": (12, 12, 12),
    "conv_kernel": (20, 8, 4),
    "conv_stride": (20, 4, 4),
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_attention_heads": 2,
    "num_hidden_layers": 3,
    "num_conv_pos_embeddings": 4,
    "num_conv_pos_embedding_groups": 2,
    "vocab_size": len(TOKENS),
    "pad_token_id": TOKENS.index("<pad>"),
    "initializer_range": 0.3,
}


def publish(folder, family="wav2vec2", head=True, **settings):
    """Save a tiny random model to `folder`, and return it as a `transformers` model.

    With `head`, it has a CTC output layer whose blank is the last column, as in most fine-tuned
    models. `settings` override the model's config.
    """
    torch.manual_seed(0)
    kind = transformers.AutoModelForCTC if head else transformers.AutoModel
    model = kind.from_config(transformers.AutoConfig.for_model(family, **TINY | settings)).eval()
    if head:
        # Centre the logits, then favour the word separator and the blank and suppress <unk>, so
        # that the random model outputs many words.
        logits = model(torch.randn(1, 30000)).logits[0].detach()
        model.lm_head.bias.data -= logits.mean(0)
        model.lm_head.bias.data[[0, -1]] += logits.std(0).mean()
        model.lm_head.bias.data[-2] = -100.0
    model.save_pretrained(folder)
    (folder / "vocab.json").write_text(json.dumps({token: n for n, token in enumerate(TOKENS)}))
    transformers.Wav2Vec2CTCTokenizer(folder / "vocab.json").save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return model


@torch.no_grad()
def by_library(model, samples):
    """Return a model's output for one 16 kHz clip, computed entirely by `transformers`."""
    inputs = transformers.Wav2Vec2FeatureExtractor()(
        samples, sampling_rate=16000, return_tensors="pt"
    )
    return model(inputs.input_values, output_hidden_states=True)


def publish_whisper(folder, **generation):
    """Save a tiny random Whisper, with a window of 2 s, that knows English, German and Norwegian.

    Its words are the digits' names. `generation` is the content of its generation_config.json.
    """
    words = ["Ġone", "Ġtwo", "Ġnine", "<|endoftext|>"]
    special = "startoftranscript", "en", "de", "no", "translate", "transcribe", "nospeech"
    special = [f"<|{name}|>" for name in (*special, "notimestamps")]
    tokenizer = transformers.WhisperTokenizer({token: n for n, token in enumerate(words)}, [])
    tokenizer.add_special_tokens({"additional_special_tokens": special})
    sizes = {f"{part}_{size}": 1 for part in ("encoder", "decoder") for size in WHISPER_SIZES}
    tokens = {f"{name}_token_id": 3 for name in ("pad", "bos", "eos")}
    config = transformers.WhisperConfig(
        vocab_size=len(tokenizer),
        d_model=8,
        max_source_positions=100,
        max_target_positions=8,
        decoder_start_token_id=4,
        **sizes | tokens,
    )
    torch.manual_seed(0)
    transformers.WhisperForConditionalGeneration(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    transformers.WhisperFeatureExtractor(chunk_length=2).save_pretrained(folder)
    unwanted = {"suppress_tokens": list(range(4, len(tokenizer))), "begin_suppress_tokens": [3]}
    (folder / "generation_config.json").write_text(json.dumps(unwanted | generation))
    return tokenizer

"""Tiny random models of the wav2vec2 family, saved in the Hugging Face hub's format."""

import json

import torch
import transformers

TOKENS = ["|", "'", *"ETAOINSHRDLUWVFGXZ", "<unk>", "<pad>"]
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

"""The streaming transformer, its start from Whisper's weights, and the recipe of `english`."""

import numpy as np
import pytest
import torch
from torch.nn.functional import gelu, scaled_dot_product_attention

import seqmodels
from seqmodels.base.errors import FileError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.features.encoder import Encoder
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.windows import WindowStream, frames_ahead
from seqmodels.models.neural import whisper
from seqmodels.models.neural.transformer import Transformer
from seqmodels.stages.data import TrainingData
from seqmodels.stages.denominators import lattice_free_supervision
from seqmodels.stages.stage import Stage
from tests.runs import ROOT, run

SIZES = {"width": 16, "heads": 2, "hidden": 24}


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = Transformer(5, **SIZES, future=(3, 1), past=70, period=10).double().eval()
    for layer in network.layers:
        layer.distance_bias.data.normal_()
    return network


@pytest.fixture(scope="module")
def small_whisper(tmp_path_factory):
    """Return the folder of a small Whisper model with random weights, and its encoder."""
    transformers = pytest.importorskip("transformers")
    sizes = {"layers": 2, "attention_heads": 2, "ffn_dim": 24}
    sizes = {f"{side}_{k}": v for side in ("encoder", "decoder") for k, v in sizes.items()}
    torch.manual_seed(0)
    config = transformers.WhisperConfig(d_model=16, max_source_positions=20, **sizes)
    model = transformers.WhisperForConditionalGeneration(config).eval()
    for name, value in model.named_parameters():
        value.data.normal_(float("norm.weight" in name), 0.2)
    model.save_pretrained(folder := tmp_path_factory.mktemp("whisper"))
    return str(folder), model.model.encoder


@pytest.mark.parametrize("n_frames", [1, 7, 150])
def test_attention_in_blocks_equals_masked_attention_over_all_frames(network, n_frames):
    layer, x = network.layers[0], torch.randn(1, n_frames, 16).double()
    q, k, v = layer.inputs(layer.attention_norm(x)).unflatten(2, (3, 2, 8)).permute(2, 0, 3, 1, 4)
    distances = torch.arange(n_frames) - torch.arange(n_frames)[:, None]
    bias = layer.distance_bias[:, (distances + 70).clamp(0, 73)]
    bias = bias.masked_fill((distances < -70) | (distances > 3), -torch.inf)
    y = x + layer.output(scaled_dot_product_attention(q, k, v, bias).transpose(1, 2).flatten(2))
    expected = y + layer.down(gelu(layer.up(layer.feed_forward_norm(y))))
    torch.testing.assert_close(layer(x, torch.tensor([n_frames])), expected)


@pytest.mark.parametrize("size", [1, 17, 400])
def test_a_stream_and_a_padded_batch_give_the_frames_of_the_whole_clip(network, size):
    x = torch.randn(1, 290, 5).double()
    whole, lengths = network(x, torch.tensor([290]))
    padded = network(torch.nn.functional.pad(x, (0, 0, 0, 40)), torch.tensor([290]))[0]
    torch.testing.assert_close(padded[:, : lengths[0]], whole)
    stages, chunks, outputs = list(map(WindowStream, network.windows())), x.split(size, 1), []
    for number, chunk in enumerate(chunks, 1):
        for stage in stages:
            chunk = stage.push(chunk, final=number == len(chunks))
        outputs += [] if chunk is None else [chunk]
    torch.testing.assert_close(torch.cat(outputs, 1), whole)


def test_the_look_ahead_is_as_declared(network):
    x = torch.randn(1, 90, 5).double().requires_grad_()
    network(x, torch.tensor([90]))[0][0, 4, 0].backward()
    assert x.grad[0].any(1).nonzero().max() + 1 == 3 * 5 + frames_ahead(network.windows())


def test_the_features_are_whispers_but_for_the_level():
    transformers = pytest.importorskip("transformers")
    samples = read_audio(ROOT / "examples/raffle.opus", 16000)[0]
    ours = whisper.WhisperFilterBank()(samples).values / np.log(10) / 4
    extractor = transformers.WhisperFeatureExtractor()
    theirs = extractor(samples[80:], sampling_rate=16000).input_features[0].T[: len(ours)]
    gaps = (ours - theirs)[theirs.min(1) > theirs.min() + 0.1]
    assert len(gaps) > 300 and (gaps - gaps.mean(1, keepdims=True)).std() < 0.05 * theirs.std()


def started_from(name, **sizes):
    front_end = FrontEnd(whisper.WhisperFilterBank(), "corpus", streams=["static"])
    front_end.mean.normal_(), front_end.variance.uniform_(1, 9)
    entry = {"_target_": "seqmodels.models.neural.transformer.Transformer", **SIZES, **sizes}
    model = AcousticModel.__new__(AcousticModel)
    vars(model).update(front_end=front_end, encoder=Encoder.measured(entry, 80))
    whisper.start_from_whisper(model, name)
    return front_end, model.encoder.module


def test_the_copied_weights_compute_what_whisper_does(small_whisper):
    folder, encoder = small_whisper
    front_end, network = started_from(folder, future=[30, 30])
    network.positions.data[:20] = encoder.embed_positions.weight
    encoder.conv2.stride, encoder.conv2.padding = (3,), (0,)
    encoder.conv1.padding = (0,)  # the two models pad with different values
    x = torch.randn(1, 60, 80)
    powers = (torch.nn.functional.pad(x, (0, 0, 1, 1)) * front_end.variance.sqrt()) + front_end.mean
    features = ((whisper.GAIN * powers.exp()).log10() + 4) / 4
    hidden = gelu(encoder.conv2(gelu(encoder.conv1(features.mT)))).mT
    hidden = hidden + encoder.embed_positions.weight
    for layer in encoder.layers:
        hidden = layer(hidden, None).view(hidden.shape)
    found = network(x, torch.tensor([60]))[0]
    torch.testing.assert_close(found, encoder.layer_norm(hidden), atol=1e-3, rtol=0)


def test_a_whisper_model_of_another_size_is_refused(small_whisper):
    with pytest.raises(FileError, match="is not a Whisper model of model.encoder's size"):
        started_from(small_whisper[0], future=[1, 1], hidden=25)


def test_retuned_positions_have_no_jump_where_they_repeat():
    table = whisper.periodic_sinusoids(100, 384)
    steps = (table - table.roll(1, 0)).norm(dim=1)
    torch.testing.assert_close(steps, steps[1].expand(100), atol=1e-3, rtol=0)
    assert torch.cdist(table, table).fill_diagonal_(9).min() >= 0.99 * steps[1]


def test_the_english_recipe_learns_from_the_corpus_phone_times(small_whisper, tmp_path):
    stage = "model.stages.network"
    settings = [f"model.encoder.{key}={value}" for key, value in SIZES.items()]
    settings += ["model.encoder.future=[3,2]", f"{stage}.change.whisper={small_whisper[0]}"]
    settings += [f"{stage}.batch_frames=800", f"{stage}.objective.learning_rate=0.01"]
    model = seqmodels.load(run(tmp_path, "model=english_network", *settings)["checkpoint"])
    first, last = (epoch["train_loss"] for epoch in model.history["curve"])
    assert last < first and model.is_causal
    data = TrainingData(synthetic(5, 2))
    batch = lattice_free_supervision(Stage.starting_from(model, data), 2, "corpus")("valid", [0])
    names = [model.model.topology.units[unit].rstrip("012") for unit in batch.units[0]]
    for phone in data.corpus.split("valid")[0].phones:
        if phone.end - phone.start > 0.04:
            assert names[int((phone.start + phone.end) / 2 / 0.03)] == phone.text

import json
import shutil
import sys

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.features import huggingface, wav2vec2
from seqmodels.features.transforms import pca
from seqmodels.features.wav2vec2 import pretrained
from tests.published import by_library, publish
from tests.runs import run

SAMPLES = np.random.default_rng(0).standard_normal(9000).astype(np.float32) * 0.1 + 0.01
STABLE = {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}
BRIEF = ["data.n_speakers=3", "model.stages.flat.epochs=2", "test.alone=false"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    publish(path := tmp_path_factory.mktemp("tiny"), head=False)
    return path


@pytest.mark.parametrize(
    ("family", "settings"),
    [*((family, {}) for family in huggingface.FAMILIES), ("wav2vec2", STABLE)],
)
def test_a_layer_matches_transformers_when_frozen_and_in_a_padded_batch(family, settings, tmp_path):
    model = publish(tmp_path, family, head=False, **settings)
    clips = SAMPLES, SAMPLES[:5000]
    outputs = [by_library(model, clip) for clip in clips]
    for layer in (0, 2, None):
        wanted = [o.last_hidden_state if layer is None else o.hidden_states[layer] for o in outputs]
        frozen = pretrained({}, str(tmp_path), layer)[0].analysis
        np.testing.assert_allclose(frozen(SAMPLES).values, wanted[0][0], atol=1e-4)
    front_end, encoder = pretrained({}, str(tmp_path), frozen=False)
    frames = [torch.from_numpy(front_end.analysis(clip).values) for clip in clips]
    x = torch.nn.utils.rnn.pad_sequence(frames, batch_first=True, padding_value=9.0)
    y, lengths = encoder(x, torch.tensor([len(own) for own in frames]))
    for own, length, alone in zip(y, lengths, wanted, strict=True):
        torch.testing.assert_close(own[:length], alone[0], atol=1e-4, rtol=0)


def test_chunking_a_long_clip_preserves_its_frames(tmp_path, monkeypatch):
    """With no attention and no norm over time, the margins make the pieces exact."""
    publish(tmp_path, head=False, **STABLE)
    source = pretrained({}, str(tmp_path), 0)[0].analysis
    whole = source(SAMPLES)
    for name, seconds in {"WHOLE": 0.3, "PIECE": 0.2, "MARGIN": 0.06}.items():
        monkeypatch.setattr(wav2vec2, name, seconds)
    np.testing.assert_allclose(source(SAMPLES).values, whole.values, atol=1e-4)


def test_padding_matches_transformers_on_a_clip_with_added_silence(tmp_path):
    model = publish(tmp_path, head=False)
    source = pretrained({}, str(tmp_path), 2, padding=0.1)[0].analysis
    clip = (SAMPLES - SAMPLES.mean()) / SAMPLES.std()
    n_frames, found = round(0.1 / source.hop), source(SAMPLES).values
    with torch.no_grad():
        padded = torch.from_numpy(np.pad(clip, round(0.1 * source.sample_rate)))[None]
        wanted = model.eval()(padded, output_hidden_states=True).hidden_states[2][0]
    np.testing.assert_allclose(found, wanted[n_frames:-n_frames], atol=1e-4)
    assert len(found) == len(pretrained({}, str(tmp_path), 2)[0].analysis(SAMPLES).values)


def test_other_weights_or_layers_do_not_share_a_cache(folder, tmp_path):
    model = publish(tmp_path, head=False)
    model.feature_projection.projection.bias.data += 1
    model.save_pretrained(tmp_path)
    choices = (folder, 1), (folder, 1), (folder, 2), (tmp_path, 1)
    keys = [pretrained({}, str(path), n)[0].analysis.fingerprint for path, n in choices]
    assert keys[0] == keys[1] and len(set(keys)) == 3


@pytest.mark.parametrize(
    ("samples", "status"), [(SAMPLES[:100], "too_short"), (np.ones(9000), "silent")]
)
def test_a_clip_with_no_frames_raises_with_the_reason(folder, samples, status):
    with pytest.raises(AudioError) as caught:
        pretrained({}, str(folder))[0].analysis(samples)
    assert caught.value.status == status


def test_principal_components_are_those_of_the_svd():
    x = torch.randn(200, 6, dtype=torch.float64) @ torch.randn(6, 6, dtype=torch.float64) + 3
    found = (x - x.mean(0)) @ pca(torch.tensor(200.0), x.sum(0), x.T @ x, 3).T
    wanted = np.linalg.svd(x - x.mean(0), full_matrices=False)[0][:, :3] * 200**0.5
    np.testing.assert_allclose(found.abs(), abs(wanted), atol=1e-8)


@pytest.mark.parametrize(
    "choices",
    [
        *(f"model={name}" for name in ("hybrid", "spam", "mpc", "malcom", "dtw")),
        "model=ar_hmm model.units=phones",
        "model=neural",
        "model=neural model.encoder.frozen=false",
    ],
)
def test_a_model_trained_on_a_pretrained_layer_loads_without_the_hub(choices, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    encoder = ["model/encoder=wav2vec2", f"model.encoder.name={copy}", "model.encoder.layer=2"]
    more = [] if "neural" in choices else ["model.encoder.n_components=6"]
    more += ["model.stages.network.min_batches=2"] * ("neural" in choices or "hybrid" in choices)
    more += {"model=hybrid": ["model.stages.realign=null"]}.get(choices, [])
    more += {"model=spam": ["model.stages.avents.min_batches=2"]}.get(choices, [])
    run(tmp_path / "run", *choices.split(), *encoder, *more, *BRIEF, epochs=1)
    shutil.rmtree(copy)
    recogniser = seqmodels.load(tmp_path / "run/model.ckpt")
    assert isinstance(recogniser.model.front_end.analysis, wav2vec2.Frozen)
    assert recogniser.model.hop == 0.02
    x = torch.from_numpy(SAMPLES)[None].requires_grad_()
    recogniser.log_prob(x, None, ["two"]).sum().backward()
    assert x.grad.isfinite().all() and x.grad.abs().sum() > 0
    if "frozen=false" in choices:
        name = "feature_projection.projection.weight"
        change = recogniser.model.encoder.module.state_dict()[name]
        change = change - huggingface.HubModel.named(str(folder)).weights[name]
        assert 0 < change.abs().max() < 0.05


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_code_runs_from_a_config_or_a_pickle(tmp_path):
    model, sign = publish(tmp_path, head=False), tmp_path / "ran"
    (tmp_path / "own.py").write_text(f"open({str(sign)!r}, 'w')")
    config = json.loads((tmp_path / "config.json").read_text())
    config |= {"auto_map": {"AutoModel": "own.Model", "AutoConfig": "own.Config"}}
    config |= dict.fromkeys(["attn_implementation", "_attn_implementation"], "someone/kernel")
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "model.safetensors").unlink()
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    assert pretrained({}, str(tmp_path))[0].analysis(SAMPLES).values.shape[1] == 16
    torch.save({**model.state_dict(), "more": Trap(sign)}, tmp_path / "pytorch_model.bin")
    with pytest.raises(SeqmodelsError, match="read safely"):
        pretrained({}, str(tmp_path))
    assert not sign.exists()


def test_an_unloadable_model_raises_with_the_reason(folder, tmp_path, monkeypatch):
    (tmp_path / "config.json").write_text('{"model_type": "whisper"}')
    for arguments, cause in [
        ((str(tmp_path),), 'a "whisper" model'),
        ((str(folder), 4), "has 3 layers"),
        ((str(tmp_path / "absent"),), "is no folder"),
        (("nobody/nothing",), "SEQMODELS_OFFLINE is set"),
    ]:
        with pytest.raises(SeqmodelsError, match=cause):
            pretrained({}, *arguments)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(SeqmodelsError, match="pip install transformers"):
        pretrained({}, str(folder))

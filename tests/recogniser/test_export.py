"""Exported acoustic models give the eager scores, on batches that they were not exported with."""

import sys
from pathlib import Path

import pytest
import torch
from torch.export import Dim

import seqmodels
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.features.encoder import Encoder
from seqmodels.models.neural.emission import OutputLayer
from seqmodels.recogniser.export import export
from tests.runs import slow_except

STORED = Path(__file__).parents[1] / "checkpoints/format2"
MODELS = ["hmm", "ar_hmm", "hybrid", "spam", "mpc", "malcom", "dtw", "neural"]
ENCODERS = {
    "conformer": {"_target_": "seqmodels.models.neural.conformer.Conformer", "layers": 1},
    "transformer": {"_target_": "seqmodels.models.neural.transformer.Transformer", "future": [2]},
}
MODELS += ENCODERS
BATCH = Dim("batch")
DYNAMIC = {0: BATCH, 1: Dim("frames", min=4)}, {0: BATCH}
LENGTHS = [77, 20, 1], [4], [1101, 300]  # the last is more than one block of any emission


def stored(name):
    torch.manual_seed(0)
    if name not in ENCODERS:
        return seqmodels.load(STORED / f"{name}.ckpt")
    recogniser = stored("neural")
    model = recogniser.model
    model.encoder = Encoder.measured(ENCODERS[name] | {"width": 24}, model.front_end.n_features)
    model.emission = OutputLayer(model.topology.n_columns, 24, normalised=True)
    model.emission.network.reset_parameters()
    return recogniser.eval()


def batch(lengths, width):
    return torch.randn(len(lengths), max(lengths), width), torch.tensor(lengths)


@torch.no_grad()
def assert_same_scores(model, exported, rtol=1e-4, atol=1e-3):
    for lengths in LENGTHS:
        inputs = batch(lengths, model.front_end.n_features)
        expected, (values, found_lengths, *_) = model(*inputs), exported(*inputs)
        assert found_lengths.tolist() == expected.lengths.tolist()
        valid = valid_frames(expected.values, expected.lengths)
        torch.testing.assert_close(values[valid], expected.values[valid], rtol=rtol, atol=atol)


@pytest.mark.parametrize("name", slow_except("hmm", "dtw", "conformer", among=MODELS))
def test_an_acoustic_model_exports_with_a_dynamic_batch_and_length(name):
    model = stored(name).model
    example = batch([50, 31], model.front_end.n_features)
    assert_same_scores(model, torch.export.export(model, example, dynamic_shapes=DYNAMIC).module())


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_a_bare_emission_exports(covariance):
    emission = GaussianMixture(5, 3, 2, covariance)
    torch.nn.init.normal_(emission.means)
    size = Dim("batch")
    shapes = {0: size, 1: Dim("frames")}, {0: size}
    program = torch.export.export(emission, batch([9, 4], 3), dynamic_shapes=shapes)
    inputs = batch([20_000], 3)
    expected = emission.component_log_densities(*inputs).logsumexp(3)
    torch.testing.assert_close(program.module()(*inputs), expected)


@pytest.mark.parametrize("name", slow_except("hybrid", among=MODELS))
def test_a_saved_program_scores_in_evaluation_mode(name, tmp_path):
    recogniser = stored(name).train()
    export(recogniser, tmp_path / "model.pt2")
    assert recogniser.model.emission.training
    assert_same_scores(recogniser.model.eval(), torch.export.load(tmp_path / "model.pt2").module())


@pytest.mark.parametrize(
    "name", slow_except("neural", among=["neural", *ENCODERS, "hybrid", "spam"])
)
def test_onnx_runtime_gives_a_networks_scores(name, tmp_path):
    onnxruntime, recogniser = pytest.importorskip("onnxruntime"), stored(name)
    export(recogniser, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")

    def run(features, lengths):
        inputs = {"features": features.numpy(), "lengths": lengths.numpy()}
        return map(torch.tensor, session.run(["scores", "score_lengths"], inputs))

    assert_same_scores(recogniser.model, run, rtol=0, atol=1e-4)


def test_what_cannot_be_exported_is_refused(tmp_path, monkeypatch):
    with pytest.raises(seqmodels.SeqmodelsError, match="export each of its `members`"):
        export(stored("combination"))
    with pytest.raises(seqmodels.FileError, match="model.pt: must end in .pt2"):
        export(stored("hmm"), tmp_path / "model.pt")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(seqmodels.SeqmodelsError, match=r"seqmodels\[onnx\]"):
        export(stored("hmm"), tmp_path / "model.onnx")

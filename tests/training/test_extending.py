"""The classes and config files of docs/extending.md, saved as a user would save them."""

import json
import re
from functools import partial

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.cli.main import main
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.models.ar_hmm.emission import Autoregressive
from tests.runs import ROOT, SMALL, curve, run, slow_except, stage_of

STRIDED = "model.encoder={_target_: strided.Strided, width: 32}"


@pytest.fixture
def script(tmp_path, monkeypatch):
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    (tmp_path / "my_conf/model").mkdir(parents=True)
    for name, code in re.findall(r"as `(\S+)`[^`]*```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]


def test_an_emission_and_its_config_make_a_model(script, digits, tmp_path):
    main(["train", "--config-dir", "my_conf", "model=laplace", "objective=mmi", *SMALL, "out=run"])
    assert json.loads((tmp_path / "run/metrics.json").read_text())["valid"]["errors"] <= 1
    with pytest.raises(seqmodels.FileError, match="--trust"):
        seqmodels.load("run/model.ckpt")
    clip = digits.split("train")[0]
    assert seqmodels.load("run/model.ckpt", trust=True).align(clip.audio, "two").text == "two"


def test_a_topology_a_stage_and_an_objective_make_a_model(script, tmp_path):
    metrics = seqmodels.train("--config-dir=my_conf", "model=refined", *SMALL, "out=run")
    assert metrics["valid"]["errors"] <= 1
    losses = [row["train_loss"] for row in curve("run") if row["stage"] == "viterbi"]
    assert losses[1] < losses[0]
    recogniser = seqmodels.load(metrics["checkpoint"], trust=True)
    assert type(recogniser.model.topology).__name__ == "Skipping"
    # Ten states fit into five frames only by skipping every other one.
    features = torch.zeros(2, 5, recogniser.model.n_features)
    assert recogniser.log_prob(features, [5, 4], ["two"] * 2).isfinite().tolist() == [True, False]


def test_a_later_stage_starts_its_own_topology_from_the_teachers_alignments(script):
    metrics = seqmodels.train("--config-dir=my_conf", "model=back_steps", *SMALL, "out=run")
    assert metrics["valid"]["errors"] <= 1
    *_, first, _, _, last = (row["train_loss"] for row in curve("run"))
    assert last < first < 1.1 * last  # a flat start would begin far worse


def test_a_part_that_breaks_its_contract_is_refused_when_it_is_installed(script, digit_run):
    from skipping import Skipping

    class Unlabelled(Skipping):
        def label(self, arc):
            return np.full(np.shape(arc.symbol), -1)

    class Forgetful(Skipping):
        def __init__(self, units, size):
            super().__init__(units, size)

    stage = stage_of(seqmodels.load(digit_run / "model.ckpt"))
    units, emission = stage.model.topology.units, GaussianMixture(21, stage.model.n_features)
    for kind, rule in (Unlabelled, "must put self.label"), (Forgetful, "argument `size`"):
        with pytest.raises(seqmodels.SeqmodelsError, match=rule):
            stage.set_topology(kind(units, 2), emission)
    stage.set_topology(Skipping(units, 2), emission)
    with pytest.raises(seqmodels.SeqmodelsError, match="the emission has 21 columns"):
        stage.fit_emission(lambda alignment: alignment.columns)


def test_a_strided_network_trains_before_an_ar_emission_and_its_times_are_right(
    script, tmp_path, monkeypatch
):
    mmi = "model.stages.mmi.keep=last", "model.stages.mmi.objective.acoustic_scale=0.01"
    smaller = partial(seqmodels.train, *SMALL, "data.max_words=3", *mmi)
    monkeypatch.setattr(seqmodels, "train", smaller, raising=False)
    exec(script, names := {})
    recogniser, folder = names["recogniser"], tmp_path / names["metrics"]["checkpoint"]
    assert type(recogniser.model.emission) is Autoregressive
    assert "lr-Adam" in (tmp_path / "my_logs/lightning_logs/version_0/metrics.csv").read_text()
    losses = [row["train_loss"] for row in curve(folder.parent) if row["stage"] == "mmi"]
    assert losses[-1] < losses[0] and names["metrics"]["valid"]["errors"] <= 1

    smaller("--config-dir", "my_conf", "model=strided", "stop_after=flat", "out=untrained")
    start = seqmodels.load("untrained/model.ckpt", trust=True).model.encoder.module
    assert not torch.equal(
        start.convolution.weight, recogniser.model.encoder.module.convolution.weight
    )

    # Two minutes are aligned in pieces, so any drift in the frame times would show.
    said = seqmodels.speak(" ".join(["seven one four two six"] * 50))
    found = recogniser.align(said.samples, " ".join(w.text for w in said.words), 8000)
    assert found.duration > 61
    for edge in ("start", "end"):
        pairs = zip(found.words, said.words, strict=True)
        errors = np.array([getattr(ours, edge) - getattr(true, edge) for ours, true in pairs])
        assert np.abs(errors).max() < 0.2
        assert all(abs(np.median(part)) < 1.5 * 0.03 for part in np.split(errors, 5))
    features = recogniser.features(torch.from_numpy(said.samples)[None])
    pieces = torch.cat(list(recogniser.model.chunked_scores(features[0][0])))
    torch.testing.assert_close(pieces, recogniser(*features).values[0], atol=1e-2, rtol=1e-4)


@pytest.mark.parametrize("name", slow_except("hybrid", among=["hybrid", "spam", "malcom", "dtw"]))
def test_other_models_learn_on_an_encoders_frames(name, script):
    sizes = "model.phone_states=1", "model.stages.flat.epochs=6", "objective=mmi"
    assert run("run", f"model={name}", STRIDED, *sizes, epochs=3)["valid"]["errors"] <= 2


def test_mpc_refuses_an_encoder_at_once(script):
    with pytest.raises(seqmodels.SeqmodelsError, match="stage metrics cannot change a model with"):
        run("run", "model=mpc", STRIDED)

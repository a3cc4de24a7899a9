"""Set-up steps from outside the package, which install their own topology."""

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.hmm import flat_start
from tests.runs import run, stage_of


def use_topology(stage, n_states, from_teacher):
    old = stage.teacher.model.topology
    new = LeftToRight(old.units, n_states)
    stage.set_topology(new, GaussianMixture(new.n_columns, stage.model.n_features))
    flat_start(stage)
    if from_teacher:
        shares = np.array([n_states if unit > 2 else 1 for unit in range(len(old.units))])

        def columns_of(path):
            units = old.units_along(path.labels)
            position = path.columns - old.first_roots[units]
            return new.first_roots[units] + position * shares[units] // old.n_states

        stage.fit_emission(columns_of)


@pytest.mark.parametrize("name, from_teacher, epochs", [("flat", False, 8), ("mixtures", True, 1)])
def test_a_set_up_step_trains_its_own_topology(name, from_teacher, epochs, tmp_path, monkeypatch):
    monkeypatch.setattr("__main__.use_topology", use_topology, raising=False)
    change = f"{{_target_: __main__.use_topology, n_states: 6, from_teacher: {from_teacher}}}"
    stage = f"model.stages.{name}"
    options = f"~{stage}.change", f"+{stage}.change={change}", f"{stage}.epochs={epochs}"
    metrics = run(tmp_path, "model=hmm", f"stop_after={name}", *options)
    assert seqmodels.load(metrics["checkpoint"]).model.topology.n_columns == 3 + 10 * 6
    assert metrics["valid"]["wer"] <= 20


def test_fit_emission_gives_each_column_the_mean_of_its_aligned_frames(digit_run):
    stage = stage_of(seqmodels.load(digit_run / "model.ckpt"))
    topology = stage.model.topology
    stage.set_topology(topology, GaussianMixture(topology.n_columns, stage.model.n_features))
    stage.fit_emission(lambda path: path.columns)
    groups = list(stage.aligned_frames())
    frames = torch.cat([frames for frames, _ in groups])
    columns = np.concatenate([path.columns for _, paths in groups for path in paths])
    for column in np.unique(columns):
        expected = frames[columns == column].mean(0)
        torch.testing.assert_close(
            stage.model.emission.means[column, 0], expected, atol=1e-4, rtol=0
        )


def test_an_emission_of_the_wrong_size_is_refused(digit_run):
    stage = stage_of(seqmodels.load(digit_run / "model.ckpt"))
    with pytest.raises(seqmodels.SeqmodelsError, match="columns, but GaussianMixture scores 2"):
        stage.set_topology(stage.model.topology, GaussianMixture(2, stage.model.n_features))

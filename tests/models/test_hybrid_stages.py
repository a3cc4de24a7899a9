import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.features.conditions import Condition
from seqmodels.models.hybrid.residual import ResidualMLP
from seqmodels.models.hybrid.stages import add_network
from seqmodels.stages import conditions
from seqmodels.stages.supervision import state_targets
from seqmodels.training.config.schema import checked
from seqmodels.training.run.plan import plan
from tests.runs import SMALL, run, stage_of

MLP = {"_target_": "seqmodels.emissions.network.MLP", "hidden": [8]}
ITEMS = [0, 7, 3]


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    out = tmp_path_factory.mktemp("teacher")
    run(out, "model=hmm", "model.units=phones")
    return out / "model.ckpt"


def changed(teacher, augment=(), **settings):
    found = stage_of(seqmodels.load(teacher), augment)
    with torch.no_grad():
        add_network(found, MLP, **settings)
    return found


@pytest.mark.parametrize("split", ["train", "valid"])
def test_hard_targets_are_the_teachers_path(teacher, split):
    found = changed(teacher)
    batch = state_targets(found)(split, ITEMS)
    paths = found.teacher.alignments(ITEMS, split)
    for labels, length, item in zip(batch.targets.labels, batch.lengths, ITEMS, strict=True):
        assert labels[:length].tolist() == paths[item].columns.tolist()
        assert (labels[length:] == -1).all()
    assert set(batch.targets.weights.unique().tolist()) == {0, 1}


def test_soft_targets_sum_to_one_and_mostly_peak_on_the_best_path(teacher):
    found = changed(teacher)
    hard, soft = (state_targets(found, soft)("train", ITEMS).targets for soft in (0, 1))
    torch.testing.assert_close(soft.weights.sum(2), hard.weights[..., 0])
    assert (soft.labels == hard.labels)[hard.labels >= 0].float().mean() > 0.8
    assert soft.weights[..., 1].max() > 0.2


def test_targets_keep_their_times_at_a_third_of_the_frame_rate(teacher):
    found = changed(teacher, front_end=compose(["features.analysis.hop=0.03"])["features"])
    batch = state_targets(found)("train", [0])
    expected = found.teacher.alignments([0])[0].columns[1::3]
    assert found.recogniser.adaptation is None
    assert batch.targets.labels[0, : len(expected)].tolist() == expected.tolist()


def test_each_tied_state_is_scored_by_the_output_of_its_unit(teacher):
    model = changed(teacher, outputs="units").model
    classes, topology = model.emission.classes, model.topology
    assert topology.tree is not None
    of_units = [
        set(classes[list(topology.columns(0, u, 4, 1))]) for u in range(3, len(topology.units))
    ]
    assert of_units == [{number} for number in range(1, len(of_units) + 1)]


def test_an_augmented_copy_is_aligned_at_its_own_speed(teacher):
    found = changed(teacher, [(Condition(speed=0.8), True)])
    speech, n_clips = found.speech(), len(found.data.corpus.split("train"))
    batch = state_targets(found)("train", [0, n_clips])
    assert speech.clips[n_clips].speaker.name is None
    np.testing.assert_allclose(batch.targets.weights.sum((1, 2)), batch.lengths)
    assert batch.lengths[1].item() == pytest.approx(batch.lengths[0].item() / 0.8, abs=2)


def test_a_users_own_module_trains_on_soft_targets_and_loads_only_with_trust(teacher, tmp_path):
    own = [
        "~model.network",
        "+model.network={_target_: torch.nn.Linear}",
        "model.soft_targets=true",
    ]
    metrics = run(tmp_path, "model=hybrid", f"init_from={teacher}", *own)
    assert metrics["valid"]["errors"] <= 1
    recogniser = seqmodels.load(tmp_path / "model.ckpt", trust=True)
    assert type(recogniser.model.emission.network) is torch.nn.Linear
    with pytest.raises(SeqmodelsError, match="trust"):
        seqmodels.load(tmp_path / "model.ckpt")


def network_stages(overrides, much_speech, done=()):
    holding = {"phones", "no_encoder", *["much_speech"] * much_speech}
    steps = plan(checked(compose(["model=hybrid", *overrides])), holding, list(done))
    return [step.name for step in steps if step.config.by_gradient]


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("model.soft_targets=true", ["large_network", "large_realign"]),
        ("model.network.hidden=[16]", ["network", "realign"]),
        ("model.stages.realign=null", ["network"]),
    ],
)
def test_much_speech_gets_the_large_network_unless_that_would_ignore_an_override(
    override, expected
):
    assert network_stages([override], much_speech=True) == expected


def test_a_trained_hybrid_keeps_its_network_on_a_corpus_of_another_size():
    stages = list(compose(["model=hybrid"])["model"]["stages"])
    hmm = stages[: stages.index("large_network")]
    assert network_stages([], False) == ["network", "realign"]
    assert network_stages([], False, [*hmm, "large_network"]) == ["large_network"]
    assert network_stages([], False, [*hmm, "large_network", "large_realign"]) == ["large_realign"]
    assert network_stages([], True, [*hmm, "network", "realign"]) == ["realign"]


def test_the_large_network_trains_and_is_adapted_by_mean_offsets(teacher, tmp_path, monkeypatch):
    monkeypatch.setattr(conditions, "MUCH_SPEECH", 0)
    sizes = [f"model.large_network.{size}" for size in ("width=32", "hidden=32", "blocks=1")]
    stage = [f"model.stages.large_network.{key}" for key in ("epochs=3", "min_batches=30")]
    stage += [f"model.stages.large_realign.{key}" for key in ("epochs=1", "min_batches=30")]
    start = ["model=hybrid", f"init_from={teacher}", f"out={tmp_path}"]
    assert seqmodels.train(*SMALL, *start, *sizes, *stage, "report=[]")["valid"]["errors"] <= 2
    recogniser = seqmodels.load(tmp_path / "model.ckpt")
    assert type(recogniser.model.emission.network) is ResidualMLP
    speech = stage_of(recogniser).data.unadapted("test")
    adapted = recogniser.recognise(recogniser.adapt(speech))
    recogniser.model.emission.offset_scale = 0.0
    plain = recogniser.recognise(recogniser.adapt(speech))
    assert all(one.score != other.score for one, other in zip(adapted, plain, strict=True))

"""What is saved can be loaded: compiled parts, objectives, and the refusal of unsaveable parts."""

import shutil
import signal
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

import seqmodels
from seqmodels import SeqmodelsError, Training
from seqmodels.data.corpora.named import synthetic
from seqmodels.features.encoder import Encoder
from seqmodels.objectives.mmi import MMI
from seqmodels.recogniser.round_trip import check_round_trip
from tests.runs import run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STORED = Path(__file__).parents[1] / "checkpoints/format2"
FLAT = "model=hmm", "stop_after=flat", "model.stages.flat.epochs=2", "test.alone=false"


class Linear(seqmodels.Emission):
    def __init__(self, n_columns, n_features, scale=1.0):
        super().__init__()
        self.n_columns, self.n_features, self.scale = n_columns, n_features, scale
        self.weight = nn.Parameter(torch.randn(n_features, n_columns))

    def forward(self, x, lengths, active=None):
        return x @ self.weight


class Forgetful(Linear):
    def __init__(self, n_columns, size):
        super().__init__(n_columns, size)


class Doubling(Linear):
    def __init__(self, n_columns, n_features, scale=1.0):
        super().__init__(n_columns, n_features, 2 * scale)


class Consuming(Linear):
    def __init__(self, n_columns, n_features, scale="1"):
        super().__init__(n_columns, n_features, float(scale.strip()))


class Unregistered(Linear):
    def __init__(self, n_columns, n_features):
        super().__init__(n_columns, n_features)
        del self.weight
        self.weight = torch.randn(n_features, n_columns)


class RandomProjection(nn.Module):
    def __init__(self, n_inputs):
        super().__init__()
        self.matrix = torch.randn(n_inputs, n_inputs)

    def forward(self, x, lengths):
        return x @ self.matrix, lengths


class OwnMMI(MMI):
    pass


def grown(*sizes):
    emission = Linear(*sizes)
    emission.bias = nn.Parameter(torch.zeros(1))
    return emission


def local(*sizes):
    class Local(Linear):
        pass

    return Local(*sizes)


def install_unregistered(stage):
    stage.model.emission = Unregistered(stage.model.topology.n_columns, stage.model.n_features)


def compile_part(recogniser, place):
    parent, _, name = place.rpartition(".")
    compiled = torch.compile(recogniser.get_submodule(place), backend="eager")
    setattr(recogniser.get_submodule(parent), name, compiled)
    return recogniser


def fit(module, folder, ckpt_path=None, max_steps=1):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saving = ModelCheckpoint(folder, "{step}", every_n_train_steps=1)
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=max_steps, limit_val_batches=0, callbacks=saving, **quiet
    )
    data = seqmodels.SpeechDataModule(synthetic(4, 1), module.recogniser, batch_frames=300)
    with torch.compiler.set_stance("force_eager"):
        trainer.fit(module, data, ckpt_path=ckpt_path)
    return saving.best_model_path


@pytest.mark.parametrize(
    "place", ["model", "model.emission", "model.encoder", "model.encoder.module"]
)
def test_a_model_with_a_compiled_part_saves_a_file_that_opens(place, tmp_path):
    plain = seqmodels.load(STORED / "neural.ckpt")
    compile_part(seqmodels.load(STORED / "neural.ckpt"), place).save(tmp_path / "saved.ckpt")
    stored = torch.load(tmp_path / "saved.ckpt", weights_only=True)["state_dict"]
    assert stored.keys() == plain.state_dict(prefix="recogniser.").keys()
    again = seqmodels.load(tmp_path / "saved.ckpt")
    torch.testing.assert_close(again.state_dict(), plain.state_dict(), atol=0, rtol=0)


def test_a_model_with_a_compiled_encoder_gives_its_result():
    plain, compiled = (seqmodels.load(STORED / "neural.ckpt") for _ in range(2))
    clip = STORED.parent / "seven.wav"
    with torch.compiler.set_stance("force_eager"):
        assert compile_part(compiled, "model.encoder").transcribe(clip) == plain.transcribe(clip)


@pytest.mark.parametrize("place", ["model", "model.emission"])
def test_a_trainer_saves_and_resumes_a_compiled_model(place, tmp_path):
    first, second = (compile_part(seqmodels.load(STORED / "hmm.ckpt"), place) for _ in range(2))
    path = fit(Training(first, objective=MMI(0.002)), tmp_path)
    assert torch.equal(seqmodels.load(path).model.emission.means, first.model.emission.means)
    assert fit(Training(second, objective=MMI(0.002)), tmp_path, path, 2).endswith("2.ckpt")


@pytest.mark.parametrize(
    "make, rule",
    [
        (Forgetful, "Forgetful .* argument `size` as an attribute"),
        (Doubling, "Doubling .* `scale` must be the constructor's argument, unchanged"),
        (Consuming, "Consuming .* constructor must accept the attributes"),
        (Unregistered, "Unregistered .* other outputs.*register_buffer"),
        (partial(Linear, scale=[torch.tanh]), "Linear .* `scale` contains a builtin_function"),
        (grown, "Linear .* must create all its parameters.*bias"),
        (local, "Local .* top level of a module"),
        (nn.Linear, "Linear .* must be a subclass of Emission"),
    ],
)
def test_an_unsaveable_emission_is_refused_with_the_rule_that_it_breaks(make, rule):
    model = seqmodels.load(STORED / "hmm.ckpt").model.train()
    model.emission = Linear(*(sizes := (model.topology.n_columns, model.n_features)))
    state = torch.get_rng_state()
    check_round_trip(model)
    assert model.emission.training and torch.equal(state, torch.get_rng_state())
    model.emission = make(*sizes)
    with pytest.raises(SeqmodelsError, match=rule):
        check_round_trip(model)


def test_a_trainer_that_saves_refuses_an_unsaveable_encoder_before_its_first_step(tmp_path):
    recogniser = seqmodels.load(STORED / "hmm.ckpt")
    entry = {"_target_": f"{__name__}.RandomProjection"}
    recogniser.model.encoder = Encoder.measured(entry, recogniser.model.n_features)
    with pytest.raises(SeqmodelsError, match="RandomProjection cannot be saved"):
        fit(Training(recogniser, objective="mmi"), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_run_refuses_an_unsaveable_part_at_its_start_and_after_a_set_up_step(tmp_path):
    with pytest.raises(SeqmodelsError, match="Doubling cannot be saved"):
        emission = f"+model.emission={{_target_: {__name__}.Doubling}}"
        run(tmp_path / "first", *FLAT, "~model.emission", emission)
    assert not (tmp_path / "first").exists()
    with pytest.raises(SeqmodelsError, match="Unregistered cannot be saved"):
        change = f"+model.stages.flat.change={{_target_: {__name__}.install_unregistered}}"
        run(tmp_path / "second", *FLAT, "~model.stages.flat.change", change)


def test_a_runs_checkpoint_gives_its_objective_with_its_settings(tmp_path):
    path = run(tmp_path / "run", *FLAT, "++model.stages.flat.objective.beam=123")["checkpoint"]
    seqmodels.load(path).save(tmp_path / "copy.ckpt")
    assert Training.load_from_checkpoint(tmp_path / "copy.ckpt").objective.beam == 123
    assert type(Training.load_from_checkpoint(path, objective="mmi").objective) is MMI
    with pytest.raises(SeqmodelsError, match="EM has no optimizer"):
        Training.load_from_checkpoint(path, optimizer=torch.optim.SGD)

    content = torch.load(path, weights_only=True)
    del content["history"]["objective"]  # as in release 0.2, where only the config has it
    torch.save(content, path)
    assert Training.load_from_checkpoint(path).objective.beam == 123
    assert Training.load_from_checkpoint(shutil.copy(path, tmp_path)).objective.beam is None


@pytest.mark.parametrize(
    "name, objective",
    [
        ("dtw", "EM"),
        ("ar_hmm", "MMI"),
        ("hybrid", "CrossEntropy"),
        ("spam", "TranscriptProbability"),
        ("neural", "LatticeFreeMMI"),
    ],
)
def test_a_checkpoint_that_records_no_objective_gets_that_of_its_recipe(name, objective):
    module = Training.load_from_checkpoint(STORED / f"{name}.ckpt")
    assert type(module.objective).__name__ == objective
    assert module.automatic_optimization == (objective != "EM")


def test_a_users_objective_is_restored_only_with_trust(tmp_path, monkeypatch):
    path = fit(Training(seqmodels.load(STORED / "hmm.ckpt"), objective=OwnMMI(0.002)), tmp_path)
    module = Training.load_from_checkpoint(path, trust=True, optimizer=torch.optim.SGD)
    assert type(module.objective) is OwnMMI and module.objective.acoustic_scale == 0.002
    warnings, log = [], seqmodels.training.stored_objective.log
    monkeypatch.setattr(log, "warning", lambda text, *values: warnings.append(text % values))
    assert type(Training.load_from_checkpoint(path).objective) is not OwnMMI
    assert "trust=True" in warnings[0]


def test_ctrl_c_in_a_stage_reaches_the_caller(tmp_path):
    press = LambdaCallback(on_train_batch_end=lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, *FLAT, callbacks=[press])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)

import logging

import pytest

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.training.config.schema import checked
from seqmodels.training.run.plan import plan
from tests.runs import SMALL, run


@pytest.mark.parametrize("word", ["no", "off", "No", "false", "0"])
def test_words_such_as_no_and_off_are_read_as_false(word):
    switches = "trust", "resume", "data.allow_commands", "model.silence", "model.em.viterbi"
    others = "data=folder", "data.root=a", f"trainer.deterministic={word}"
    config = checked(compose([*others, *(f"{key}={word}" for key in switches)]))
    assert not (config.trust or config.resume or config.model.silence)
    assert config.data["allow_commands"] is False
    assert config.model.stages["flat"].objective["viterbi"] is False
    assert not config.trainer.deterministic


def test_allow_commands_no_runs_no_command(tmp_path):
    (tmp_path / "wav.scp").write_text(f"a touch {tmp_path}/ran |\n")
    (tmp_path / "text").write_text("a one\n")
    with pytest.raises(SeqmodelsError):
        seqmodels.train("data=folder", f"data.root={tmp_path}", "data.allow_commands=no")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.stages.flat.epochs=-3", "model.stages.flat.epochs: .*greater than or equal to 0"),
        ("model.stages.flat.epochs=ten", "model.stages.flat.epochs: .*integer.*'ten'"),
        ("model.stages.flat.epochs=2.5", "model.stages.flat.epochs: .*2.5"),
        ("+model.stages.flat.epoch=2", "model.stages.flat.epoch: there is no such key"),
        ("features.prior_frames=-200", "features.prior_frames: .*-200"),
        ("features.analysis.sample_rate=16k", "features.analysis.sample_rate: .*'16k'"),
        ("features.normalise=global", "features.normalise: .*'speaker'"),
        ("report=flat2", 'report: there is no stage "flat2"'),
        ("trust=maybe", "trust: .*boolean"),
        ("model.network.activation=rellu", "model.network.activation: .*'relu'"),
        ("model.network.hidden=[0]", "model.network.hidden.0: "),
        ("+model.network.widht=3", "MLP has no such argument"),
        ("model.network._target_=my.Absent", 'cannot import "my.Absent"'),
        ("model.stages.network.change.stride=0", "change.stride: "),
        ("~model.stages.network.change.network", "missing a required argument: 'network'"),
        ("model.augment=[{speed: 9}]", "augment.0: speed must be between"),
        ("+trainer.max_epoch=3", "no such argument; choose from .*max_epochs"),
        ("+epochs=3", "epochs: there is no such key"),
        ("+model.word_state=3", "no stage uses such a key; choose from .*word_states"),
        (
            "model.emission.covariance=full",
            "stage adapt cannot change a model with non diagonal covariance",
        ),
        ("decoding.beam=0", "decoding.beam: "),
        ("model.emission.variance_floor=-1", "model.emission.variance_floor: "),
        ("seed=99999999999999999999", "seed: should be less"),
        ("trainer.max_epochs=ten", "trainer.max_epochs: .*integer"),
        ("optimizer={_target_:torch.optim.Adam,lr:-1}", "optimizer: .*learning rate"),
        ("scheduler={_target_:torch.optim.lr_scheduler.ConstantLR,factor:2}", "scheduler: "),
    ],
)
def test_a_wrong_value_is_named_and_leaves_no_folder(override, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SeqmodelsError, match=message):
        seqmodels.train("model=hybrid", *SMALL, override)
    assert list(tmp_path.iterdir()) == []


def test_all_problems_are_in_one_error_and_a_shared_entry_is_reported_once():
    with pytest.raises(SeqmodelsError) as refusal:
        compose(["seed=-1", "model.split.max_components=0", "backend=gpu"])
    places = [line.split(":")[0].strip() for line in str(refusal.value).splitlines()[1:]]
    assert sorted(places) == ["backend", "model.split.max_components", "seed"]


def test_the_fused_kernels_are_refused_without_a_gpu(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(SeqmodelsError, match="backend: triton needs a GPU"):
        compose(["backend=triton"])


def test_a_user_defined_key_can_be_interpolated():
    config = compose(["model=hybrid", "+width=7", "model.network.hidden=[${width}]"])
    assert config["model"]["network"]["hidden"] == [7]


def test_a_script_logs_its_stages_and_report_accepts_a_single_name(tmp_path, monkeypatch, capsys):
    for name, value in {"handlers": [], "propagate": False, "level": 0}.items():  # as in a script
        monkeypatch.setattr(logging.getLogger("seqmodels"), name, value)
    metrics = seqmodels.train(*SMALL, "report=flat", "stop_after=mixtures", f"out={tmp_path}")
    assert list(metrics["stages"]) == ["flat"]
    assert "mixtures" in (tmp_path / "logs/train.log").read_text()
    assert "mixtures" in capsys.readouterr().err


def test_trust_no_builds_no_foreign_class(tmp_path):
    linear = "~model.network", "+model.network={_target_: torch.nn.Linear}"
    start = run(tmp_path / "a", "model=hybrid_paper", *linear, epochs=1)["checkpoint"]
    with pytest.raises(SeqmodelsError, match="not a part of seqmodels"):
        run(tmp_path / "b", f"init_from={start}", "trust=no")


@pytest.mark.parametrize("traits, rate", [({"few_words"}, 0.01), ({"much_speech"}, 0.003)])
def test_mmis_learning_rate_is_lowered_for_much_speech_and_again_for_train_on_valid(traits, rate):
    config = checked(compose(["model=hmm", "train_on_valid=true"]))
    *_, mmi, last = plan(config, {"phones", "word_rivals", *traits}, [])
    rates = [step.config.objective["learning_rate"] for step in (mmi, last)]
    assert (mmi.name, last.name) == ("mmi", "with_valid")
    assert rates == pytest.approx([rate, rate / 4])


@pytest.mark.parametrize(
    "traits, overrides, epochs",
    [
        ({"much_speech"}, [], [1]),
        (set(), [], [2, 2]),
        ({"much_speech"}, ["model.stages.retied=null"], [2, 2]),
    ],
)
def test_a_stage_is_shortened_only_if_the_one_that_redoes_it_runs(traits, overrides, epochs):
    config = checked(compose(["model=hmm", *overrides]))
    steps = plan(config, {"phones", "no_encoder", *traits}, [])
    assert [step.config.epochs for step in steps if step.name == "adapt"] == epochs


def test_init_from_does_not_go_back_to_stages_that_its_smaller_corpus_skipped():
    config, little = checked(compose(["model=ar_hmm", "train_on_valid=true"])), {"phones"}
    done = [step.name for step in plan(config, little, [])[:-1]]
    further = plan(config, {*little, "much_speech"}, done)
    assert [step.name for step in further] == ["ar", "with_valid"]
    assert further[0].config.change is None
    unfinished = plan(config, {*little, "much_speech"}, done[:2])
    assert unfinished[0].name == "sharper"


def test_an_encoder_that_cannot_be_built_is_refused_before_its_teacher_is_trained():
    with pytest.raises(SeqmodelsError, match="model.encoder: .*heads"):
        compose(["model=neural", "model/encoder=conformer", "model.encoder.heads=7"])


@pytest.mark.parametrize("model", ["hmm", "hybrid"])
@pytest.mark.parametrize("objective", ["ctc", "flat_mmi"])
def test_a_stages_unmet_requirement_gives_the_recipes_own_message(model, objective):
    with pytest.raises(SeqmodelsError, match="model: objective=ctc .* need model=neural"):
        compose([f"model={model}", f"objective={objective}"])

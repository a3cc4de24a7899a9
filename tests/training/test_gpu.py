"""`trainer=gpu` on a pretend device, which raises an error wherever devices are mixed."""

import threading
from collections import Counter

import lightning
import numpy as np
import pytest
import torch
import torchaudio
from torch.nn.utils import parameters_to_vector

import seqmodels
from seqmodels.base.devices import full_precision
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import split_on_out_of_memory
from seqmodels.cli.gpu import speed
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.objectives.mmi import MMI
from seqmodels.ops import recursion
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.triton import comparison
from seqmodels.training.batches import StoredBatches, loader_of
from seqmodels.training.module import check_precision
from tests import pretend_gpu
from tests.ops.problems import chain, dense_graph
from tests.runs import DEFAULT_FORMS, SMALL, batches_of, run, shortened, slow_except, stage_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TINY = [
    *("data.n_speakers=3", "data.repeats=1", "model.stages.flat.epochs=2", "test.alone=false"),
    *("decoding.lm_weight=8", "+trainer.limit_train_batches=2"),
]
# Between them, the recipes cover phones, MMI and every precision that a GPU is used with.
# The others run as on Apple's GPUs.
OPTIONS = {
    "ar_hmm": ["model.units=phones", "objective=mmi", "trainer.precision=16-mixed"],
    "hybrid": ["objective=mmi", "trainer.precision=bf16-mixed"],
    "malcom": ["objective=mmi", "trainer.precision=16-mixed"],
    "hybrid_paper": ["trainer.precision=16-mixed"],
    "ar_hmm_paper": ["trainer.precision=64-true"],
}


class Waits(lightning.Callback):
    """Return the source lines that synchronise with the device, in the step that has most."""

    def __init__(self, counts):
        self.counts, self.most = counts, Counter()

    def on_train_batch_start(self, *_):
        self.counts.waits.clear()

    def on_train_batch_end(self, *_):
        self.most = max(self.most, Counter(self.counts.waits), key=Counter.total)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("seqmodels.training.run.report.save_pictures", lambda *_: None)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return run(tmp_path_factory.mktemp("start"), "model=hmm", *TINY, epochs=1)["checkpoint"]


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.cat([x, torch.ones(2)]),
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.numpy(),
        lambda x: x.double(),
        lambda x: x.take(x.long()),
    ],
)
def test_the_pretend_device_refuses_what_a_real_one_would_and_leaves_no_trace(mistake):
    with pretend_gpu.installed(apple=True), pytest.raises((RuntimeError, TypeError)):
        mistake(torch.zeros(2, device="cuda"))
    mistake(torch.zeros(2))
    assert "device" not in vars(torch.Tensor)


@pytest.mark.parametrize("name", [*slow_except(*DEFAULT_FORMS), "combination"])
def test_every_recipe_runs_with_at_most_one_device_synchronisation_in_a_step(name, start, tmp_path):
    options = [f"model={name}", "trainer=gpu", *OPTIONS.get(name, ())]
    options += [f"model.members=[{start},{start}]", *TINY[:2]] if name == "combination" else TINY
    stages = compose([*SMALL, *options])["model"]["stages"].items()
    options += [f"model.stages.{n}.repeat=1" for n, own in stages if own and "repeat" in own]
    with pretend_gpu.installed(apple=name not in OPTIONS) as counts:
        metrics = run(tmp_path, *options, epochs=1, callbacks=[waits := Waits(counts)])
    assert metrics["backend"] == "triton" and metrics["test"]["words"]
    assert waits.most.total() <= 1, waits.most
    assert not any(x.isnan().any() for x in seqmodels.load(metrics["checkpoint"]).parameters())


def test_a_short_clip_takes_few_launches_and_gives_the_cpus_transcript(start):
    samples, word = np.random.default_rng(0).normal(0, 1e-3, 3 * 8000), seqmodels.speak("seven")
    samples[: len(word.samples)] += word.samples
    expected = seqmodels.load(start).transcribe(samples, 8000)
    with pretend_gpu.installed(apple=True) as counts:
        recogniser = seqmodels.load(start, "cuda")
        found = recogniser.transcribe(samples, 8000)
        assert all(x.is_cuda for x in recogniser.state_dict().values())
    assert recogniser.adaptation and 0 < counts.launches.total() <= 500
    assert found.phones == expected.phones and found.score == pytest.approx(expected.score, 1e-4)


@pytest.mark.parametrize("name, why", [("64-true", "no float64"), ("transformer-engine", "coarse")])
def test_a_precision_that_cannot_work_is_refused(name, why, tmp_path):
    with pretend_gpu.installed(apple=True), pytest.raises(SeqmodelsError, match=why):
        run(tmp_path, "trainer=gpu", f"trainer.precision={name}")


def test_emulated_bfloat16_is_refused():
    with pretend_gpu.installed():
        check_precision("bf16-mixed", pretend_gpu.GPU)
        torch.cuda.get_device_properties(0).major = 7
        with pytest.raises(SeqmodelsError, match="no bfloat16"):
            check_precision("bf16-mixed", pretend_gpu.GPU)


def test_full_precision_turns_off_tf32_in_convolutions_and_restores_it():
    with full_precision(pretend_gpu.GPU):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == "tf32" and torch.backends.cudnn.allow_tf32


def test_an_em_step_on_the_tensor_back_end_without_float64_matches_the_cpu(start):
    def stepped(device):
        stage, objective = stage_of(seqmodels.load(start, device)), EM()
        stage.recogniser.adaptation = None
        objective.step(stage.model, batches_of(stage, "valid")[0].to(device))
        objective.close_epoch(stage.model)
        return {name: values.cpu() for name, values in stage.model.state_dict().items()}

    with pretend_gpu.installed(fused=False, apple=True):
        found = stepped("cuda")
    torch.testing.assert_close(found, stepped("cpu"), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(
    "call, fused, most",
    [
        (recursion.posteriors, False, 16),
        (recursion.best_path, False, 10),
        (recursion.posteriors, True, 0),
        (recursion.best_path, True, 0),
    ],
)
@pytest.mark.parametrize("dense", [False, True])
def test_few_kernels_are_launched_for_each_frame(call, fused, most, dense):
    graphs = [dense_graph(np.random.default_rng(0), 140)] * 2 if dense else [chain(3), chain(2)]

    def launches(n_frames):
        with pretend_gpu.installed(fused) as counts:
            scores = torch.zeros(2, n_frames, 4, device="cuda")
            problem = GraphBatch.of(graphs).to(pretend_gpu.GPU), scores, torch.tensor([n_frames, 5])
            if fused:
                call(*problem)  # which divides a large shared graph into tiles
            counts.clear()
            call(*problem)
        assert not counts.waits
        return counts.launches.total()

    assert (launches(48) - launches(16)) / 32 <= most


def test_models_on_arrays_fit_as_on_the_cpu():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(60, 2)).cumsum(0))
    for kind in seqmodels.HMM, seqmodels.ARHMM:
        begun = kind(2).fit(x, max_iter=1)
        with pretend_gpu.installed():
            found = begun.to("cuda").fit(x.cuda(), max_iter=2).cpu()
        expected = kind(2).fit(x, max_iter=1).fit(x, max_iter=2)
        torch.testing.assert_close(found.state_dict(), expected.state_dict())


@pytest.mark.parametrize("emission", ["gaussian", "categorical", "poisson"])
def test_models_on_arrays_fit_data_on_an_apple_gpu_as_on_the_cpu(emission):
    x = torch.tensor([0, 1, 0, 2, 1] * 2 + [5, 6, 4, 6, 5] * 2)
    x = x.float() if emission == "gaussian" else x
    options = {"n_starts": 1, "max_iter": 2}
    expected = seqmodels.HMM(2, emission=emission).fit(x, **options)
    with pretend_gpu.installed(fused=False, apple=True):
        found = seqmodels.HMM(2, emission=emission).fit(x.cuda(), **options)
        assert found(x.cuda()) == expected(x)


@pytest.mark.parametrize("kind", [seqmodels.HMM, seqmodels.ARHMM])
def test_a_gaussian_model_that_is_moved_to_an_apple_gpu_fits_and_runs_there(kind):
    x = np.random.default_rng(0).normal(size=(20, 2)).cumsum(0)
    expected = kind(2).fit(x, n_starts=1, max_iter=2)
    with pretend_gpu.installed(fused=False, apple=True):
        found = kind(2).to("cuda").fit(x, n_starts=1, max_iter=2)
        (total := found(torch.tensor(x).float().cuda())).backward()
        assert found.emission.means.grad.is_cuda and found.posteriors(x).is_cuda
        assert total.item() == pytest.approx(expected(x).item(), 1e-4)
        assert found.viterbi(x).tolist() == expected.viterbi(x).tolist()


def test_batches_grow_with_the_memory_except_for_gradient_steps(start):
    def n_batches(objective, memory):
        with pretend_gpu.installed(memory=memory):
            recogniser = seqmodels.load(start, "cuda")
            recogniser.adaptation = None
            data = seqmodels.SpeechDataModule(synthetic(3, 1), recogniser)
            data.objective = objective
            return len(data.batches("train"))

    assert n_batches(EM(), 1 << 23) > 2 * n_batches(EM(), 1 << 33)
    assert n_batches(MMI(), 1 << 23) == n_batches(MMI(), 1 << 33)


def test_batches_stay_on_the_device_while_they_fit_and_the_rest_are_read_ahead(monkeypatch):
    def make(items):
        features = torch.full((1, 250, 1), float(items[0]), device="cuda")
        return Batch(features, torch.tensor([250]))

    with pretend_gpu.installed(memory=8 * 2500), monkeypatch.context() as patch:
        pinned_by = []
        patch.setattr(
            torch.Tensor, "pin_memory", lambda x: pinned_by.append(threading.get_ident()) or x
        )
        loader = loader_of(StoredBatches([[n] for n in range(4)], make, pretend_gpu.GPU))
        list(loader)
        pinned_by.clear()
        found = [(batch.features.is_cuda, batch.features.mean().item()) for batch in loader]
    assert found == [(True, 0), (True, 1), (False, 2), (False, 3)]
    assert pinned_by and threading.get_ident() not in pinned_by


@pytest.mark.parametrize(
    "objective, place", [("em", "forward"), ("mmi", "forward"), ("mmi", "backward")]
)
def test_a_batch_that_runs_out_of_memory_is_halved_and_gives_the_same_update(
    start, objective, place
):
    def change(most_clips):
        recogniser, refused = seqmodels.load(start), []
        recogniser.adaptation, emit = None, recogniser.model.emit

        def refuse(values):
            if len(values) > most_clips:
                refused.append(len(values))
                raise torch.OutOfMemoryError

        def limited(frames, *arguments):
            scores = emit(frames, *arguments)
            refuse(frames) if place == "forward" else scores.values.register_hook(refuse)
            return scores

        recogniser.model.emit = limited
        own = EM() if objective == "em" else MMI(0.002)
        sgd = {"optimizer": lambda groups: torch.optim.SGD(groups, 1)} if own.by_gradient else {}
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        lightning.Trainer(accelerator="cpu", max_epochs=2, limit_val_batches=0, **quiet).fit(
            seqmodels.Training(recogniser, objective=own, **sgd),
            seqmodels.SpeechDataModule(synthetic(3, 1), recogniser),
        )
        after, before = (r.model.emission.means for r in (recogniser, seqmodels.load(start)))
        return parameters_to_vector(after - before), refused

    (whole, _), (halved, refused) = change(100), change(3)
    assert (halved - whole).norm() < 1e-2 * whole.norm()
    assert len(refused) >= 2 and refused == sorted(set(refused), reverse=True)
    with pytest.raises(SeqmodelsError, match="one clip of .* does not fit"):
        change(0)


def test_groups_of_clips_are_halved_until_they_fit():
    def work(group):
        if sum(group) > 5:
            raise torch.OutOfMemoryError
        return sum(group)

    assert list(split_on_out_of_memory(work, [[1, 2, 3, 4], [5]])) == [
        ([1, 2], 3),
        ([3], 3),
        ([4], 4),
        ([5], 5),
    ]
    with pytest.raises(torch.OutOfMemoryError):
        list(split_on_out_of_memory(work, [[1, 6]]))


def torchaudio_can_align():
    try:
        torchaudio.functional.forced_align(torch.zeros(1, 3, 2), torch.ones(1, 1).int())
    except (AttributeError, RuntimeError):
        return False
    return True


def test_the_command_checks_and_times_everything_and_fails_on_a_wrong_result(monkeypatch, capsys):
    for name, value in {"N_SEQUENCES": 2, "N_FRAMES": 12, "REPEATS": 1}.items():
        monkeypatch.setattr(speed, name, value)
    monkeypatch.setattr(comparison.differences, "__defaults__", ("triton", 3))
    monkeypatch.setitem(comparison.TOLERANCES, torch.float64, -1)
    brief = shortened("model=hmm", "stop_after=flat", *TINY)
    with pretend_gpu.installed():
        comparison.main("cuda", "float32")
        with pytest.raises(SystemExit, match="transcript graphs are wrong"):
            comparison.main("cuda", "float64")
        with pytest.raises(SystemExit, match="needs two other"):
            main(["gpu", "--models", "hmm,combination"])
        with pytest.raises(SystemExit, match="^1$"):
            main(["gpu", *brief, "--models", "hmm"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.endswith(("ok |", "D |"))]
    assert [row.endswith("FAILED |") for row in rows] == ["float64" in row for row in rows]
    for words in "triton | float32 | time warping", "| hmm |", "EM epoch", "CTC loss", "CTC align":
        assert any(words in row for row in rows)
    assert any("forced_align" in row for row in rows) == torchaudio_can_align()


@pytest.mark.skipif(
    torch.cuda.is_available() or torch.backends.mps.is_available(), reason="has one"
)
def test_the_command_says_when_there_is_no_gpu():
    with pytest.raises(SystemExit, match="finds no CUDA GPU"):
        main(["gpu"])

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from lightning import Callback

import seqmodels
from seqmodels.base.distributed import all_gather
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.corpora.named import synthetic
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.evaluation import evaluate
from seqmodels.recogniser.recogniser import Recogniser
from tests.runs import DEFAULT_FORMS, ROOT, python, run, shortened, values

# Triphones, LDA, adaptation and AR terms: every set-up step that sums statistics.
EM_RECIPE = ("model=ar_hmm", "model.units=phones", "data.max_words=3", "objective=em")
QUICK = ("model=hmm", "stop_after=mixtures", "model.stages.flat.epochs=3")
MANY_RUNS = """
import json, sys, seqmodels

for overrides in json.loads(sys.argv[1]):
    seqmodels.train(*overrides)
"""
OWN_TRAINER = """
import sys, lightning, seqmodels
from seqmodels.data.corpora import synthetic

recogniser = seqmodels.load(sys.argv[1])
data = seqmodels.SpeechDataModule(synthetic(5, 2), recogniser, batch_frames=1200)
trainer = lightning.Trainer(max_epochs=2, devices=int(sys.argv[2]), default_root_dir=sys.argv[3])
trainer.fit(seqmodels.Training(recogniser), data)
trainer.save_checkpoint(sys.argv[3] + "/model.ckpt")
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*arguments):
    port = free_port()
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    done = python("-m", "torch.distributed.run", *options, *arguments)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))


@pytest.fixture(scope="module")
def by_one(tmp_path_factory):
    run(out := tmp_path_factory.mktemp("one"), *EM_RECIPE)
    return values(out)


class NoteSize(Callback):
    def on_fit_start(self, trainer, module):
        self.size = trainer.world_size


def test_two_processes_match_one_in_a_program_that_has_trained_before(by_one, tmp_path):
    for name, recipe in ("first", QUICK), ("second", EM_RECIPE):
        run(tmp_path / name, *recipe, "trainer.devices=2", callbacks=[note := NoteSize()])
        assert note.size == 2 and not torch.distributed.is_initialized()
    torch.testing.assert_close(values(tmp_path / "second"), by_one, atol=1e-3, rtol=1e-3)


def test_ranks_share_out_the_clips_and_end_with_the_same_buffers(tmp_path, monkeypatch):
    class Drift(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.objective.by_gradient:
                module.recogniser.model.emission.occupancy += trainer.global_rank

        def on_fit_end(self, trainer, module):
            self.buffers = all_gather(module.recogniser.model.emission.occupancy)

    def counting(owner, name, size):
        method, sizes = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *a: sizes.append(size(*a)) or method(*a))
        return sizes

    read = counting(ClipSet, "_scan_slice", lambda own, _, share: len(own.clips[share]) / len(own))
    decoded = counting(Recogniser, "recognise_with", lambda _, speech, *__: len(speech))
    without = [f"model.stages.{name}=null" for name in ("mixtures", "adapted_mixtures")]
    options = "model=hmm", "objective=mmi", "model.stages.flat.epochs=3", "test.alone=false"
    found = run(
        tmp_path,
        *options,
        *without,
        "+trainer.limit_val_batches=0",
        epochs=1,
        devices=2,
        callbacks=[drift := Drift()],
    )
    assert set(read) == {0.5} and decoded[-1] == found["test"]["words"] / 2
    assert drift.buffers[0].equal(drift.buffers[1])
    corpus, recogniser = synthetic(5, 2), seqmodels.load(found["checkpoint"])
    alone = evaluate(recogniser, ClipSet(map(Clip, corpus.split("test"))))[1]
    rows = json.loads((tmp_path / "logs/hypotheses.json").read_text())
    assert [row["hypothesis"] for row in rows] == [result.text for result in alone]


def test_the_error_of_another_process_reaches_the_caller(tmp_path):
    class Fail(Callback):
        def on_train_start(self, trainer, module):
            if trainer.global_rank:
                raise SeqmodelsError("only here")

    with pytest.raises(SeqmodelsError, match="process 1: only here"):
        run(tmp_path, *QUICK, devices=2, callbacks=[Fail()])


@pytest.mark.slow
def test_training_under_srun_matches_a_single_process(by_one, tmp_path):
    step = {"NTASKS": 2, "STEP_ID": 0, "NODEID": 0, "NNODES": 1, "JOB_ID": 7, "JOB_NAME": "train"}
    command = [sys.executable, ROOT / "train.py", *shortened(*EM_RECIPE), f"out={tmp_path}"]
    shared, tasks = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}, []
    for rank in range(2):
        own = {f"SLURM_{k}": str(v) for k, v in {**step, "PROCID": rank, "LOCALID": rank}.items()}
        tasks.append(subprocess.Popen(command, env=shared | own, stdout=subprocess.PIPE, text=True))
    printed = [task.communicate(timeout=300)[0].count("Checkpoint:") for task in tasks]
    assert printed == [1, 0] and [task.returncode for task in tasks] == [0, 0]
    torch.testing.assert_close(values(tmp_path), by_one, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "models", [["ar_hmm", "hybrid"], pytest.param(DEFAULT_FORMS, marks=pytest.mark.slow)]
)
def test_torchrun_trains_models_one_after_another(models, tmp_path):
    (tmp_path / "all.py").write_text(MANY_RUNS)
    jobs = [
        [*shortened(f"model={name}", "objective=mmi"), "trainer=ddp", f"out={tmp_path / name}"]
        for name in models
    ]
    assert torchrun(tmp_path / "all.py", json.dumps(jobs)).stdout.count("Checkpoint:") == len(jobs)
    for name in models:
        metrics = json.loads((tmp_path / name / "metrics.json").read_text())
        assert metrics["valid"]["errors"] <= 1, name


@pytest.mark.slow
def test_a_users_own_trainer_gives_the_same_model_on_two_devices(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    start = run(tmp_path, *QUICK)["checkpoint"]
    (tmp_path / "own.py").write_text(OWN_TRAINER)
    for devices in "12":
        done = python(tmp_path / "own.py", start, devices, tmp_path / devices)
        assert done.returncode == 0, done.stderr[-3000:]
    torch.testing.assert_close(values(tmp_path / "2"), values(tmp_path / "1"), atol=1e-3, rtol=1e-3)

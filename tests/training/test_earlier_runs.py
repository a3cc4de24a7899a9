"""Run folders begun by the last release, whose configs name classes by their old paths."""

import os
import shutil
import subprocess
import sys

import pytest

import seqmodels
from tests.runs import curve, shortened
from tests.test_releases import FORMAT_2, release  # noqa: F401

OPTIONS = "model=ar_hmm", "model.stages.flat.epochs=3", "model.stages.adapt=null", "backend=tensor"
STOPPED_RUN = """
import sys, lightning, seqmodels

class Stop(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 4:
            sys.exit(7)

seqmodels.train(*sys.argv[1:], callbacks=[Stop()])
"""


@pytest.fixture(scope="module")
def stopped(release, tmp_path_factory):  # noqa: F811
    """The folder of a run that the last release left in the middle of its second stage."""
    source, out = release(FORMAT_2), tmp_path_factory.mktemp("earlier") / "run"
    command = [sys.executable, "-c", STOPPED_RUN, *shortened(*OPTIONS, f"out={out}")]
    done = subprocess.run(command, cwd=source, env={**os.environ, "PYTHONPATH": str(source)})
    assert done.returncode == 7
    assert "seqmodels.stages.habits.count_habits" in (out / "config.yaml").read_text()
    return out


def test_the_run_resumes_in_its_epoch_with_its_original_overrides(stopped, tmp_path):
    out = shutil.copytree(stopped, tmp_path / "run")
    same = "objective=default", "data=synthetic", "features=mfcc", f"out={out}"
    metrics = seqmodels.train(*shortened(*OPTIONS, *same), "resume=true")
    assert metrics["valid"]["wer"] <= 30
    stages = [row["stage"] for row in curve(out)]
    assert stages == ["flat"] * 3 + ["mixtures"] * 2 + ["adapted_mixtures"] * 4 + ["ar"] * 2
    assert (out / "logs/train.log").read_text().count("epoch 1 ") == 5


def test_its_checkpoint_serves_as_init_from(stopped, tmp_path):
    start = f"init_from={stopped / 'checkpoints/stage.ckpt'}", f"out={tmp_path}"
    metrics = seqmodels.train(*shortened(*OPTIONS, *start, "features=mfcc", "stop_after=mixtures"))
    assert metrics["valid"]["wer"] <= 30
    assert [row["stage"] for row in curve(tmp_path)] == ["mixtures"] * 2


def test_it_is_recognised_as_the_same_run_when_out_is_mistyped(stopped):
    with pytest.raises(seqmodels.SeqmodelsError, match="contains this very run"):
        seqmodels.train(*shortened(*OPTIONS, f"out={stopped.with_name('rnu')}"), "resume=true")

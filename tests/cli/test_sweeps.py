import json

import pytest

from tests.runs import python, shortened

QUICK = shortened("model=hmm", "stop_after=flat")
NOTE_RESULTS = """
from hydra.experimental.callback import Callback

class Note(Callback):
    def on_job_end(self, config, job_return, **_):
        print("returned", job_return.return_value)
"""


@pytest.mark.slow
def test_each_job_of_a_sweep_has_its_processes_and_returns_its_validation_error(
    tmp_path, monkeypatch
):
    (tmp_path / "note.py").write_text(NOTE_RESULTS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    hydra = "+hydra.callbacks.note._target_=note.Note", f"hydra.sweep.dir={tmp_path}"
    done = python(
        "train.py", "-m", *QUICK, "model.stages.flat.epochs=0,3", "trainer.devices=2", *hydra
    )
    assert done.returncode == 0, done.stderr
    errors = [
        json.loads((tmp_path / f"{n}/metrics.json").read_text())["valid"]["wer"] for n in "01"
    ]
    returned = [float(line[9:]) for line in done.stdout.splitlines() if line.startswith("returned")]
    assert returned == errors and errors[0] > errors[1]


@pytest.mark.slow
def test_a_launchers_failing_jobs_are_each_named_and_fail_the_command(tmp_path):
    hydra = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path}"
    done = python("train.py", "-m", *QUICK, "model.word_states=0,-1,5", *hydra)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "Error in job 0" in done.stderr and "Error in job 1" in done.stderr
    assert (tmp_path / "2/model.ckpt").exists()

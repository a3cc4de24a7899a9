import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from hypothesis import settings

os.environ["SEQMODELS_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

CORPORA = Path(os.environ.pop("SEQMODELS_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["SEQMODELS_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def without_pictures():
    """Skip each run's plots, which would take a quarter of a small run's time."""
    with mock.patch("seqmodels.training.run.report.save_pictures") as stand_in:
        yield stand_in


@pytest.fixture(scope="session")
def corpora():
    """The folder that holds fsdd/ and an4/."""
    if not (CORPORA / "fsdd").is_dir():
        pytest.skip("needs real speech: set SEQMODELS_DATA to a folder with fsdd/ and an4/")
    return CORPORA.resolve()


@pytest.fixture(scope="session")
def digits():
    """The corpus of `digit_run`."""
    from seqmodels.data.corpora.named import synthetic

    return synthetic(n_speakers=8, repeats=3)


@pytest.fixture(scope="session")
def digit_run(tmp_path_factory):
    """The folder of a default run on the synthetic digits."""
    from tests.runs import run

    out = tmp_path_factory.mktemp("digits")
    run(out, "model=ar_hmm", "data.n_speakers=8", "data.repeats=3")
    return out


@pytest.fixture(scope="session")
def by_phones(tmp_path_factory):
    """Tied triphones with speaker adaptation, trained on strings of synthetic digits."""
    import seqmodels
    from tests.runs import run

    out = tmp_path_factory.mktemp("phones")
    corpus = ("data.n_speakers=8", "data.repeats=2", "data.max_words=3")
    run(out, "model=hmm", "model.units=phones", *corpus)
    return seqmodels.load(out / "model.ckpt")


@pytest.fixture
def run_example(digit_run, digits, tmp_path, monkeypatch):
    """A function that runs the manual's code in a folder with model.ckpt and clip.wav."""
    from matplotlib import pyplot

    shutil.copy(digit_run / "model.ckpt", tmp_path)
    seven = next(u for u in digits.split("train") if u.words == ("seven",))
    shutil.copy(seven.audio, tmp_path / "clip.wav")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "my", SimpleNamespace(Network=lambda n, m, width: None))
    yield lambda code, path: exec(compile(code, str(path), "exec"), {"__name__": "example"})
    pyplot.close("all")

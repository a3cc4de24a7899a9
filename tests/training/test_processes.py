import socket

import pytest
import torch

from seqmodels.training.batches import Epochs, StoredBatches
from tests.runs import MODELS, python, run, shortened, values

# Triphones, LDA, adaptation and AR terms: every change that sums statistics.
EM_RECIPE = ("model=ar_hmm", "model.units=phones", "data.max_words=3", "objective=em")
SCRIPT = """
import json, sys, torch.distributed
from seqmodels.cli.train import compose
from seqmodels.training.train import train

torch.distributed.init_process_group("gloo")
for overrides in json.loads(sys.argv[1]):
    train(compose(overrides))
"""


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    done = python("-m", "torch.distributed.run", *options, *arguments)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))


def test_two_processes_give_the_model_of_one(tmp_path):
    done = torchrun("train.py", "trainer=ddp", *shortened(*EM_RECIPE), f"out={tmp_path / 'two'}")
    assert done.stdout.count("Checkpoint:") == 1
    run(tmp_path / "one", *EM_RECIPE)
    torch.testing.assert_close(
        values(tmp_path / "two"), values(tmp_path / "one"), atol=1e-3, rtol=1e-3
    )


def test_two_processes_train_every_model(tmp_path):
    import json

    (tmp_path / "all.py").write_text(SCRIPT)
    jobs = [
        [*shortened(f"model={name}", "objective=mmi"), "trainer=ddp", f"out={tmp_path / name}"]
        for name in MODELS
    ]
    torchrun(tmp_path / "all.py", json.dumps(jobs))
    for name in MODELS:
        assert json.loads((tmp_path / name / "metrics.json").read_text())["valid"]["wer"] < 70, name


def test_a_rank_that_runs_out_gets_an_empty_batch_and_no_duplicate(monkeypatch):
    seen = []
    for rank in range(2):
        monkeypatch.setattr("seqmodels.training.batches.rank_and_size", lambda rank=rank: (rank, 2))
        batches = Epochs(StoredBatches([[0, 1], [2], [3, 4]], torch.tensor), lambda: 5)
        assert len(batches) == len(list(batches)) == 2
        seen += [int(item) for batch in batches for item in batch]
    assert sorted(seen) == [0, 1, 2, 3, 4]

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import seqmodels
from seqmodels.arrays.evidence import Evidence
from seqmodels.objectives.em import EM
from seqmodels.training.config import Stage
from seqmodels.training.module import Progress, Training
from seqmodels.training.run import Run


def fit(recogniser, batches, run=None, **options):
    module = Training(recogniser)
    module.assign(run, Stage("em", epochs=3), EM(), Progress(), 0, lambda: None)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    lightning.Trainer(max_epochs=3, accelerator="cpu", **quiet, **options).fit(module, batches)


def test_lightning_and_the_array_interface_fit_the_same_parameters():
    rng = np.random.default_rng(0)
    x = [rng.normal(size=(n, 2)) + 2 * (np.arange(n) % 10 > 5)[:, None] for n in (30, 50, 41)]
    by_fit, by_loop = (seqmodels.HMM(2).fit(x, max_iter=1) for _ in range(2))
    by_fit.fit(x, max_iter=3, tol=0)
    holder, evidence = torch.nn.Module(), Evidence.of(by_loop, x)
    holder.model = by_loop
    fit(holder, Batches([group.batch for group in evidence.groups()]), enable_checkpointing=False)
    torch.testing.assert_close(by_loop.tables(), by_fit.tables())


def test_lightnings_own_checkpoints_follow_em_and_open_with_load(digit_run, digits, tmp_path):
    run = Run(digits, seqmodels.load(digit_run / "model.ckpt"))
    callback = ModelCheckpoint(tmp_path, save_top_k=-1)
    fit(run.recogniser, Batches(list(run.batches("train"))), run, callbacks=[callback])
    assert len(list(tmp_path.glob("*.ckpt"))) == 3
    saved = seqmodels.load(callback.best_model_path)
    torch.testing.assert_close(saved.state_dict(), run.recogniser.state_dict())


class Batches:
    """Lightning would take a list for several loaders."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)

    def __len__(self):
        return len(self.batches)

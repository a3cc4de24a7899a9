"""An `Objective` that is written outside the package."""

import re

import lightning
import pytest
import torch

import seqmodels
from seqmodels.data.corpora.named import synthetic
from seqmodels.objectives.base import Loss


class Recording(seqmodels.Objective):
    """Maximum likelihood by gradient, which records each call as a letter."""

    calls = ""

    def loss(self, model, batch):
        self.calls += "l" if torch.is_grad_enabled() else "v"
        scores = model(batch.features, batch.lengths)
        return Loss.of(-model.log_prob(scores, batch.graphs), scores.lengths)

    def open_epoch(self):
        self.calls += "o"

    def close_epoch(self, model):
        self.calls += "c"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subclass_trains_with_the_default_optimiser_in_the_documented_order(digit_run):
    recogniser, objective = seqmodels.load(digit_run / "model.ckpt"), Recording()
    before = recogniser.model.emission.means.detach().clone()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=2,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    data = seqmodels.SpeechDataModule(synthetic(n_speakers=5, repeats=2), recogniser)
    trainer.fit(seqmodels.Training(recogniser, objective=objective), data)
    assert re.fullmatch("(ol+cv+){2}", objective.calls)
    assert not torch.equal(recogniser.model.emission.means, before)


def test_a_subclass_without_a_loss_cannot_be_created():
    with pytest.raises(TypeError, match="loss"):
        type("Incomplete", (seqmodels.Objective,), {})()

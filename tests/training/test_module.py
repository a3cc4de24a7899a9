"""`Training` and `SpeechDataModule` under a user's own Trainer."""

from functools import partial

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.utils import parameters_to_vector

import seqmodels
from seqmodels.data.corpora.named import synthetic
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.objectives.mmi import MMI
from seqmodels.training.batches import RankSampler, StoredBatches
from tests.runs import batches_of, run, stage_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    out = tmp_path_factory.mktemp("start")
    run(out, "model=hmm", "stop_after=flat", "model.stages.flat.epochs=2")
    return out / "model.ckpt"


def fit(start, objective, ckpt_path=None, training=(), **options):
    recogniser = seqmodels.load(start)
    corpus = synthetic(n_speakers=5, repeats=2)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 3, "enable_checkpointing": "callbacks" in options, **quiet, **options}
    trainer = lightning.Trainer(accelerator="cpu", **options)
    trainer.fit(
        seqmodels.Training(recogniser, objective=objective, **dict(training)),
        seqmodels.SpeechDataModule(corpus, recogniser, batch_frames=1000),
        ckpt_path=ckpt_path,
    )
    return recogniser, trainer


def distance_from(start, recogniser):
    before = seqmodels.load(start).model.emission.means
    return parameters_to_vector(recogniser.model.emission.means - before).norm().item()


def test_an_em_epoch_equals_one_iteration_of_the_objective(start):
    by_hand, objective = stage_of(seqmodels.load(start)), EM()
    for _ in range(3):
        for batch in batches_of(by_hand):
            objective.step(by_hand.model, batch)
        objective.close_epoch(by_hand.model)
    recogniser, trainer = fit(start, "em")
    expected = by_hand.recogniser.state_dict()
    torch.testing.assert_close(recogniser.state_dict(), expected, atol=1e-3, rtol=1e-3)
    losses = [objective.loss(by_hand.model, batch) for batch in batches_of(by_hand, "valid")]
    valid = sum(loss.total for loss in losses) / sum(loss.frames for loss in losses)
    assert trainer.callback_metrics["valid_loss"].item() == pytest.approx(valid.item(), rel=1e-4)
    assert trainer.global_step == 3 and not recogniser.training


@pytest.mark.parametrize(
    ("objective", "saving"),
    [(EM, {}), (partial(MMI, 0.002), {}), (partial(MMI, 0.002), {"every_n_train_steps": 7})],
)
def test_a_stock_checkpoint_opens_and_resumes_to_the_same_model(start, objective, saving, tmp_path):
    callback = ModelCheckpoint(tmp_path, save_top_k=-1, **saving)
    whole, _ = fit(start, objective(), callbacks=[callback])
    first = min(tmp_path.glob("*.ckpt"), key=lambda path: path.stat().st_mtime_ns)
    assert 0 < distance_from(start, seqmodels.load(first)) != distance_from(start, whole)
    assert type(seqmodels.Training.load_from_checkpoint(first).objective) is type(objective())
    resumed, _ = fit(start, objective(), first)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_a_custom_optimizer_steps_on_clipped_gradients(start):
    training = {"optimizer": partial(torch.optim.SGD, lr=2.0)}
    recogniser, _ = fit(start, MMI(0.002), None, training, max_steps=1, gradient_clip_val=1e-4)
    before = seqmodels.load(start)
    steps = [a - b for a, b in zip(recogniser.parameters(), before.parameters(), strict=True)]
    assert parameters_to_vector(steps).norm().item() == pytest.approx(2e-4, rel=0.02)


def test_a_schedule_may_step_with_every_batch(start):
    scheduler = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    _, trainer = fit(start, "mmi", None, {"scheduler": scheduler, "interval": "step"}, max_steps=3)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.003 / 8)


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.parametrize("objective", [EM, partial(MMI, 0.002)])
def test_other_precisions_give_the_same_training_result(start, objective, precision):
    found, expected = (
        fit(start, objective(), max_epochs=1, precision=p)[0] for p in (precision, 32)
    )
    assert distance_from(start, found) == pytest.approx(distance_from(start, expected), rel=0.02)


def test_unusable_options_are_refused(start):
    with pytest.raises(seqmodels.SeqmodelsError, match="too coarse"):
        fit(start, "mmi", precision="bf16-true")
    with pytest.raises(seqmodels.SeqmodelsError, match="EM has no optimizer"):
        fit(start, "em", None, {"optimizer": torch.optim.Adam})
    with pytest.raises(Exception, match="gradient clipping is not supported"):
        fit(start, "em", gradient_clip_val=1)


def test_a_rank_that_runs_out_gets_an_empty_batch_and_no_duplicate(monkeypatch):
    seen = []
    for rank in range(2):
        monkeypatch.setattr("seqmodels.training.batches.rank_and_size", lambda rank=rank: (rank, 2))
        batches = StoredBatches(
            [[0, 1], [2], [3, 4]],
            lambda own: Batch(torch.zeros(0), torch.zeros(0), items=tuple(own)),
        )
        order = list(RankSampler(batches, lambda epoch: 5))
        assert len(order) == 2
        seen += [item for index in order if batches[index] for item in batches[index].items]
    assert np.sort(seen).tolist() == [0, 1, 2, 3, 4]


def test_batches_beyond_the_memory_budget_come_back_from_disk(monkeypatch):
    def make(items):
        made.append(Batch(torch.rand(1, 100, 2), torch.tensor([100]), items=tuple(items)))
        return made[-1]

    monkeypatch.setattr("seqmodels.training.batches.HOST_BYTES", 2000)
    made, batches = [], StoredBatches([[0], [1], [2]], make)
    again = [*batches, *batches][3:]
    torch.testing.assert_close([b[:2] for b in again], [b[:2] for b in made])
    assert [a.features is b.features for a, b in zip(again, made, strict=True)] == [1, 1, 0]


def test_shortest_selects_every_text_once_before_repeating_any(by_phones):
    module = seqmodels.SpeechDataModule(synthetic(n_speakers=5, repeats=2), by_phones)
    speech = module.stage.speech()
    module.shortest = speech.scan(by_phones.model.front_end.analysis).durations.sum() / 4
    items = [item for batch in module.batches("train") for item in batch.items]
    assert len(items) < len(speech) / 2
    assert {speech.transcripts[item] for item in items} == set(speech.transcripts)

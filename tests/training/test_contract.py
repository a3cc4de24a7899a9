"""What every model in conf/model must do."""

import copy
import json
import pickle

import numpy as np
import pytest
import torch
from lightning import Callback
from matplotlib.figure import Figure
from torch.nn.utils.rnn import pad_sequence

import seqmodels
from seqmodels import plots
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.decoding.scoring import score
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.objectives.mmi import MMI
from seqmodels.ops.backends import use_backend
from seqmodels.ops.recursion import log_likelihood
from seqmodels.training.module import Training
from tests.runs import DEFAULT_FORMS, curve, run, slow_except, values


def train(out, name, *overrides, **trainer):
    # After two epochs a network is right on its own clips only for some seeds and processors.
    run(out, f"model={name}", *overrides, epochs=4 if name == "neural" else 2, **trainer)


@pytest.fixture(scope="module", params=slow_except(*DEFAULT_FORMS))
def trained(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param)
    train(out, request.param)
    return request.param, out


@pytest.fixture
def recogniser(trained):
    return seqmodels.load(trained[1] / "model.ckpt")


@pytest.fixture(scope="module")
def utterances():
    return synthetic(n_speakers=5, repeats=2).split("train")[::7]


def batch_of(utterances):
    """Waveforms that are padded with NaN, their lengths, and their texts."""
    clips = [torch.from_numpy(read_audio(u.audio)[0]) for u in utterances]
    padded = pad_sequence(clips, batch_first=True, padding_value=torch.nan)
    return padded, torch.tensor(list(map(len, clips))), [" ".join(u.words) for u in utterances]


def scores_of(recogniser, utterances):
    return recogniser(*batch_of(utterances)[:2]).values


def test_a_run_writes_its_metrics(trained):
    metrics = json.loads((trained[1] / "metrics.json").read_text())
    assert (metrics["model"], metrics["data"], metrics["backend"]) == (
        trained[0],
        "synthetic",
        "cpu",
    )
    assert metrics["test"]["wer"] == 100 * metrics["test"]["errors"] / metrics["test"]["words"]


def test_it_recognises_what_it_was_trained_on(recogniser, utterances):
    results = recogniser.transcribe_all(u.audio for u in utterances)
    assert [result.tokens for result in results] == [u.words for u in utterances]
    confidences = [word.confidence for result in results for word in result.words]
    assert all(0 < own <= 1 for own in confidences) and float(np.median(confidences)) > 0.5


def test_it_aligns_words_around_their_phones(recogniser, utterances):
    utterance = utterances[3]
    result = recogniser.align(utterance.audio, utterance.words[0])
    (word,) = result.words
    assert (word.start, word.end) == (result.phones[0].start, result.phones[-1].end)
    assert word.start < (utterance.phones[0].start + utterance.phones[-1].end) / 2 < word.end


PICTURES = {
    "ar_hmm": plots.trajectories,
    "dtw": plots.dtw_path,
    "hmm": plots.trajectories,
    "malcom": plots.continuity_map,
    "mpc": plots.arc_lengths,
    "spam": plots.avents,
}


def test_only_the_models_own_plot_accepts_it(trained, recogniser, utterances):
    own = PICTURES.get(trained[0].removesuffix("_paper"))
    for draw in set(PICTURES.values()):
        ax = Figure().subplots()
        if draw is own:
            assert draw(recogniser, utterances[0].audio, ax=ax).has_data()
        else:
            with pytest.raises(seqmodels.SeqmodelsError, match="model="):
                draw(recogniser, utterances[0].audio, ax=ax)


def test_saving_pickling_and_copying_keep_the_scores(recogniser, utterances, tmp_path):
    recogniser.save(tmp_path / "again.ckpt")
    expected = scores_of(recogniser, utterances[:1])
    for other in (
        seqmodels.load(tmp_path / "again.ckpt"),
        Training.load_from_checkpoint(tmp_path / "again.ckpt").recogniser.eval(),
        pickle.loads(pickle.dumps(recogniser)),
        copy.deepcopy(recogniser),
    ):
        assert torch.equal(scores_of(other, utterances[:1]), expected)


def test_a_padded_batch_of_waveforms_gives_each_clip_its_own_result(recogniser, utterances):
    waveforms, lengths, texts = batch_of(utterances[:4])
    scores, totals = recogniser(waveforms, lengths), recogniser.log_prob(waveforms, lengths, texts)
    assert len(set(scores.lengths.tolist())) > 1
    for row, (utterance, length) in enumerate(zip(utterances, scores.lengths, strict=False)):
        alone = recogniser.frame_scores(utterance.audio)
        torch.testing.assert_close(scores.values[row, :length], alone, atol=2e-2, rtol=1e-3)
        graph, transitions = recogniser.transcript_graph(texts[row]), recogniser.model.transitions()
        expected = log_likelihood(graph, alone[None], [len(alone)], transitions)
        assert totals[row].item() == pytest.approx(expected.item(), rel=1e-3, abs=0.05)
        seconds = scores.offsets[row] + length * scores.hop
        assert seconds.item() == pytest.approx(
            int(lengths[row]) / recogniser.sample_rate, abs=scores.hop
        )


def test_its_features_give_the_scores_of_their_waveforms(recogniser, utterances):
    waveforms, lengths, texts = batch_of(utterances[:3])
    torch.testing.assert_close(
        recogniser.log_prob(*recogniser.features(waveforms, lengths), texts),
        recogniser.log_prob(waveforms, lengths, texts),
    )


def test_float64_and_the_tensor_back_end_give_the_same_result(recogniser, utterances):
    expected = recogniser.transcribe(utterances[0].audio)
    with use_backend("tensor"):
        found = recogniser.double().transcribe(utterances[0].audio)
    assert scores_of(recogniser, utterances[:1]).dtype == torch.float64
    assert found.text == expected.text
    assert found.score == pytest.approx(expected.score, rel=1e-3, abs=1e-2)


def test_gradients_reach_the_samples_and_the_emission(recogniser, utterances):
    waveforms, lengths, texts = batch_of(utterances[:3])
    recogniser.log_prob(waveforms.requires_grad_(), lengths, texts).sum().backward()
    for gradient, length in zip(waveforms.grad, lengths, strict=True):
        assert gradient.isfinite().all() and not gradient[length:].any()
        assert gradient[:length].count_nonzero() > 0.9 * length
    gradients = [p.grad for p in recogniser.model.emission.parameters() if p.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert any(gradient.abs().sum() > 0 for gradient in gradients)


def test_a_step_along_the_gradient_makes_the_waveforms_likelier(recogniser, utterances):
    waveforms, lengths, texts = batch_of(utterances[:6])
    wrong = texts[1:] + texts[:1]
    before = recogniser.log_prob(waveforms.requires_grad_(), lengths, wrong).nan_to_num(0, 0, 0)
    (slope,) = torch.autograd.grad(before.sum(), waveforms)
    step = 2e-3 * slope / slope.norm(dim=1, keepdim=True).clamp(min=1e-9)
    after, behind = (recogniser.log_prob(waveforms + s, lengths, wrong) for s in (step, -step))
    assert (after - behind).nansum() > 0


def test_the_users_own_loop_lowers_the_mmi_loss(recogniser, utterances):
    waveforms, lengths, texts = batch_of(utterances[:4])
    optimizer, losses = (
        torch.optim.Adam(recogniser.parameters(), 0.0003 if recogniser.model.encoder else 0.003),
        [],
    )
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(recogniser.loss(waveforms, lengths, texts[::-1], objective="mmi"))
        losses[-1].backward()
        optimizer.step()
    assert losses[0] > losses[1] > losses[2] > 0


def test_an_interrupted_run_resumes_to_the_same_model(trained, tmp_path):
    name, finished = trained

    class DieInTheLastEpoch(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.current_epoch == len(curve(finished)) - 1:
                raise TimeoutError

    class NoteEpochs(Callback):
        epochs = frozenset()

        def on_train_batch_end(self, trainer, *_):
            self.epochs |= {trainer.current_epoch}

    with pytest.raises(TimeoutError):
        train(tmp_path, name, callbacks=[DieInTheLastEpoch()])
    train(tmp_path, name, "resume=true", callbacks=[ended := NoteEpochs()])
    assert ended.epochs == {len(curve(finished)) - 1}
    torch.testing.assert_close(values(tmp_path), values(finished), atol=0, rtol=0)
    assert curve(tmp_path) == curve(finished)


def test_mmi_learns_from_its_checkpoint(trained, tmp_path):
    """At this acoustic scale, even the synthetic digits leave MMI something to learn."""
    name, finished = trained
    mmi = "model.stages.mmi.keep=last", "model.stages.mmi.objective.acoustic_scale=0.002"
    run(tmp_path, f"model={name}", "objective=mmi", f"init_from={finished / 'model.ckpt'}", *mmi)
    assert [row["stage"] for row in curve(tmp_path)] == ["mmi"] * 2
    before, after = (seqmodels.load(folder / "model.ckpt") for folder in (finished, tmp_path))
    train, objective = synthetic(n_speakers=5, repeats=2).split("train"), MMI(0.002)
    speakers = [utterance.speaker for utterance in train]
    with torch.no_grad():
        losses = [r.loss(*batch_of(train), objective, speakers) for r in (before, after)]
    assert 0 < losses[1] < losses[0] - 1e-6


@pytest.mark.parametrize("name", slow_except("ar_hmm", "hybrid", "mpc", "dtw"))
def test_it_learns_connected_words(name, tmp_path):
    run(tmp_path, f"model={name}", "data.max_words=3", epochs=3)
    spoken = synthetic(n_speakers=5, repeats=2, max_words=3).split("train")[::4]
    recogniser, speech = seqmodels.load(tmp_path / "model.ckpt"), ClipSet(map(Clip, spoken))
    results = recogniser.recognise(recogniser.adapt(speech))
    assert score(speech.transcripts, [r.tokens for r in results])["errors"] <= (
        4 if name == "neural" else 2
    )
    assert [
        r.tokens for r in recogniser.align_words(speech, speech.transcripts)
    ] == speech.transcripts


@pytest.mark.parametrize("name", slow_except(among=["mpc", "spam", "malcom"]))
def test_the_recipe_for_much_speech_ends_by_training_on_validation_speech(
    name, tmp_path, monkeypatch
):
    monkeypatch.setattr("seqmodels.stages.conditions.MUCH_SPEECH", 0)
    monkeypatch.setattr("seqmodels.stages.conditions.MAX_FEW_WORDS", 0)
    options = "model.units=phones", "data.max_words=3", "train_on_valid=true", "test.alone=false"
    metrics = run(tmp_path, f"model={name}", *options)
    assert seqmodels.load(metrics["checkpoint"]).history["stages"][-1] == "with_valid"
    assert metrics["test"]["wer"] < 10

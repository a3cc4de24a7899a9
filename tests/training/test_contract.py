"""What every model in conf/model must do."""

import copy
import json
import pickle

import pytest
import torch

import seqmodels
from seqmodels.data.corpora import synthetic
from seqmodels.decoding import checkpoint
from seqmodels.decoding.scoring import score
from seqmodels.features.speech import Clip, Speech
from seqmodels.ops.recursion import log_likelihood, use_backend
from seqmodels.training.module import Training
from tests.runs import MODELS, run, values


@pytest.fixture(scope="module", params=MODELS)
def trained(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param)
    run(out, f"model={request.param}")
    return request.param, out


@pytest.fixture
def recogniser(trained):
    return seqmodels.load(trained[1] / "model.ckpt")


@pytest.fixture(scope="module")
def utterances():
    return synthetic(n_speakers=5, repeats=2).split("train")[::7]


def scores_of(recogniser, utterances):
    speech, model = Speech(Clip(u, alone=True) for u in utterances), recogniser.model
    features, lengths = speech.features(range(len(speech)), model.front_end)
    return model.emission(features, lengths), lengths


def test_a_run_reports_its_figures(trained):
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
    assert all(0 <= word.confidence <= 1 for result in results for word in result.words)


def test_it_aligns_words_around_their_phones(recogniser, utterances):
    utterance = utterances[3]
    result = recogniser.align(utterance.audio, utterance.words[0])
    (word,) = result.words
    assert (word.start, word.end) == (result.phones[0].start, result.phones[-1].end)
    assert word.start < (utterance.phones[0].start + utterance.phones[-1].end) / 2 < word.end


def test_saving_pickling_and_copying_keep_the_scores(recogniser, utterances, tmp_path):
    recogniser.save(tmp_path / "again.ckpt")
    expected = scores_of(recogniser, utterances[:1])[0]
    for other in (
        seqmodels.load(tmp_path / "again.ckpt"),
        Training.load_from_checkpoint(tmp_path / "again.ckpt").recogniser.eval(),
        pickle.loads(pickle.dumps(recogniser)),
        copy.deepcopy(recogniser),
    ):
        assert torch.equal(scores_of(other, utterances[:1])[0], expected)


def test_a_clip_scores_the_same_alone_as_in_a_padded_batch(recogniser, utterances):
    together, lengths = scores_of(recogniser, utterances[:4])
    assert len(set(lengths.tolist())) > 1
    for row, length in enumerate(lengths):
        alone = scores_of(recogniser, utterances[row : row + 1])[0][0]
        torch.testing.assert_close(together[row, :length], alone, atol=2e-2, rtol=1e-3)


def test_float64_and_the_tensor_back_end_give_the_same_result(recogniser, utterances):
    expected = recogniser.transcribe(utterances[0].audio)
    with use_backend("tensor"):
        found = recogniser.double().transcribe(utterances[0].audio)
    assert scores_of(recogniser, utterances[:1])[0].dtype == torch.float64
    assert found.text == expected.text
    assert found.score == pytest.approx(expected.score, rel=1e-3, abs=1e-2)


def test_gradients_reach_the_emission(recogniser, utterances):
    model, words = recogniser.model, utterances[0].words
    graph = model.transcript_graph(words, recogniser.variants(words))
    log_likelihood(graph, *scores_of(recogniser, utterances[:1]), model.transitions()).backward()
    gradients = [p.grad for p in model.emission.parameters() if p.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert any(gradient.abs().sum() > 0 for gradient in gradients)


def test_an_interrupted_run_resumes_to_the_same_model(trained, tmp_path, monkeypatch):
    name, finished = trained
    n_epochs = torch.load(finished / "model.ckpt", weights_only=True)["epoch"]
    save, calls = checkpoint.save, []

    def save_then_die(recogniser, path, **extra):
        save(recogniser, path, **extra)
        calls.append("progress" in extra)
        if sum(calls) >= n_epochs - 1:
            raise TimeoutError

    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(checkpoint, "save", save_then_die)
        run(tmp_path, f"model={name}")
    run(tmp_path, f"model={name}", "resume=true")
    torch.testing.assert_close(values(tmp_path), values(finished), atol=0, rtol=0)


def test_mmi_goes_on_from_its_checkpoint(trained, tmp_path):
    name, finished = trained
    start = f"init_from={finished / 'model.ckpt'}"
    run(tmp_path, f"model={name}", "objective=mmi", start)
    curve = torch.load(tmp_path / "model.ckpt", weights_only=True)["history"]["curve"]
    assert {row["stage"] for row in curve} == {"mmi"}
    assert all(0 <= row["valid_loss"] < torch.inf for row in curve)
    assert not any(value.isnan().any() for value in values(tmp_path).values())


@pytest.mark.parametrize("name", MODELS)
def test_it_learns_connected_words(name, tmp_path):
    run(tmp_path, f"model={name}", "data.max_words=3", epochs=3)
    spoken = synthetic(n_speakers=5, repeats=2, max_words=3).split("train")[::4]
    recogniser, speech = seqmodels.load(tmp_path / "model.ckpt"), Speech(map(Clip, spoken))
    results = recogniser.recognise(recogniser.adapt(speech))
    assert score(speech.transcripts, [r.tokens for r in results])["wer"] < 50
    assert [r.tokens for r in recogniser.force(speech, speech.transcripts)] == speech.transcripts

"""The stages of DTW, MPC and MALCOM. test_contract.py runs their whole recipes."""

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.models.dtw.stages import choose_templates, endpoints
from seqmodels.models.malcom.objective import AlternatingOptimisation
from seqmodels.models.malcom.stages import add_continuity_map, frame_labels, refit_state_gaussians
from seqmodels.models.mpc.stages import add_metrics
from seqmodels.objectives.em import EM
from seqmodels.ops.recursion import best_path
from seqmodels.recogniser.evaluation import count_errors
from seqmodels.stages.conditions import conditions_of
from seqmodels.stages.supervision import transcripts
from seqmodels.training.config.schema import checked
from seqmodels.training.run.initial_model import untrained_recogniser
from seqmodels.training.run.plan import plan
from tests.runs import batches_of, run, stage_of


@pytest.fixture(scope="module")
def triphones(tmp_path_factory):
    out = tmp_path_factory.mktemp("triphones")
    run(out, "model=hmm", "model.units=phones", "stop_after=lda")
    return out / "model.ckpt"


def begun(checkpoint=None, *overrides, max_words=1):
    if checkpoint:
        return stage_of(seqmodels.load(checkpoint), max_words=max_words)
    corpus = synthetic(n_speakers=5, repeats=2, max_words=max_words)
    untrained = untrained_recogniser(corpus, checked(compose(list(overrides))))
    return stage_of(untrained, max_words=max_words)


def error_rate(found):
    speech = found.speech("valid")
    return count_errors(speech, found.recogniser.recognise(speech)) / len(speech)


def em_losses(found, count):
    objective, losses = EM(viterbi=True), []
    for _ in range(count):
        losses.append(sum(objective.step(found.model, b).total for b in batches_of(found)))
        objective.close_epoch(found.model)
    return np.array(losses)


@pytest.mark.parametrize(("max_words", "first"), [(1, "templates"), (3, "flat")])
def test_dtw_trains_gaussians_only_to_cut_connected_words(max_words, first):
    found = begun(max_words=max_words)
    stages = plan(
        checked(compose(["model=dtw"])), conditions_of(found.recogniser, found.data.sentences), []
    )
    assert stages[0].name == first


def test_endpoints_lie_near_the_synthesisers_word_times():
    found, gaps = begun(), []
    speech, analysis = found.speech(), found.model.front_end.analysis
    for item, clip in enumerate(speech.clips):
        frames, phones = speech.frames(item, analysis), clip.utterance.phones
        times = frames.offset + analysis.hop * np.array(endpoints(frames.values[:, 0], 0.15))
        gaps.append(times - [phones[0].start, phones[-1].end])
    assert np.quantile(np.abs(gaps), 0.9) < 0.04


@pytest.mark.parametrize("templates", ["all", "medoids"])
@torch.no_grad()
def test_templates_are_examples_and_recognise_new_clips(templates):
    found = begun()
    choose_templates(found, templates, 3)
    expected = len(found.data.corpus.split("train")) if templates == "all" else 30
    assert len(found.model.topology.owners) == expected
    assert error_rate(found) <= 0.2


@torch.no_grad()
def test_averaging_brings_phone_templates_closer_to_the_speech(triphones):
    found = begun(triphones)
    choose_templates(found, "averages", 2, "squared")
    assert (np.diff(em_losses(found, 3)) < 0).all()


@torch.no_grad()
def test_re_estimation_over_tied_triphones_never_lowers_the_likelihood(triphones):
    found = begun(triphones)
    add_metrics(found)
    assert found.model.front_end.streams == ("projected", "deltas")
    assert (np.diff(em_losses(found, 4)) < 0).all()
    determinants = found.model.emission.inverse_metrics.det()
    torch.testing.assert_close(determinants, torch.ones_like(determinants), atol=1e-3, rtol=0)


@torch.no_grad()
def test_a_time_only_recogniser_aligns_as_its_hmms_emissions_do(triphones):
    found = begun(triphones)
    add_metrics(found, "time")
    (batch, *_), hmm, mpc = batches_of(found), found.teacher.model, found.model
    scores = hmm.emission(*found.speech().features(batch.items, hmm.front_end))
    expected, got = (
        best_path(batch.graphs, each.double(), batch.lengths, mpc.transitions()).columns
        for each in (scores, mpc.emission(batch.features, batch.lengths))
    )
    assert torch.equal(got, expected)


def test_gradients_reach_the_rates_the_leaving_weights_and_phi(triphones):
    found = begun(triphones)
    with torch.no_grad():
        add_metrics(found)
    batch, model = transcripts(found)("train", [0, 1]), found.model
    scores = model.emission(batch.features, batch.lengths)
    seqmodels.log_likelihood(
        batch.graphs, scores, batch.lengths, model.transitions()
    ).sum().backward()
    emission = model.emission
    for value in (emission.log_rates, emission.densities.means, model.transitions.values):
        assert value.grad.isfinite().all() and value.grad.any()


def test_a_map_learns_from_the_corpus_phone_times_with_no_gaussians():
    found = begun(None, "model.units=phones")
    with torch.no_grad():
        add_continuity_map(found, "corpus", n_streams=1, n_codes=32, n_dimensions=8)
    batch = frame_labels(found, "corpus")("train", list(range(20)))
    topology, phones = found.model.topology, found.speech().clips[0].utterance.phones
    said = [c for phone in phones for c in topology.untied_states[topology.units.index(phone.text)]]
    passed = batch.targets.labels[0, : batch.lengths[0]].unique_consecutive()
    assert passed.tolist() == [0, 1, 2, *said, 0, 1, 2]

    objective, losses = AlternatingOptimisation(), []
    optimizer = objective.optimizer(found.model)
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(objective.step(found.model, batch).total)
        losses[-1].backward()
        optimizer.step()
    assert losses[0] > losses[1] > losses[2]
    with torch.no_grad():
        refit_state_gaussians(found, "corpus")
    assert error_rate(found) <= 1 / 8  # one clip


@torch.no_grad()
def test_phone_times_are_refused_for_whole_word_units():
    with pytest.raises(SeqmodelsError, match="model.units=phones"):
        add_continuity_map(begun(), "corpus", n_codes=4)

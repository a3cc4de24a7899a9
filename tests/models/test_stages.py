"""The stages of DTW, MPC and MALCOM. test_contract.py runs their whole recipes."""

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.decoding.adaptation.mean_offsets import MeanOffsets
from seqmodels.models.dtw.stages import choose_templates, endpoints
from seqmodels.models.hmm.transforms import adapt_speakers
from seqmodels.models.malcom.objective import AlternatingOptimisation
from seqmodels.models.malcom.stages import add_continuity_map, frame_labels, refit_state_gaussians
from seqmodels.models.mpc.stages import add_metrics
from seqmodels.objectives.em import EM
from seqmodels.ops.recursion import best_path
from seqmodels.recogniser.evaluation import count_errors
from seqmodels.stages.conditions import conditions_of
from seqmodels.stages.stage import Stage
from seqmodels.stages.supervision import state_targets, transcripts
from seqmodels.training.config.schema import checked
from seqmodels.training.run.initial_model import untrained_recogniser
from seqmodels.training.run.plan import plan
from tests.runs import batches_of, run, stage_of


def losses_of_three_steps(objective, model, batch):
    optimizer, losses = objective.optimizer(model), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(objective.step(model, batch).total)
        losses[-1].backward()
        optimizer.step()
    return losses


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


@pytest.mark.parametrize("time_weight", [0, 0.5])
@torch.no_grad()
def test_re_estimation_over_tied_triphones_never_lowers_the_likelihood(triphones, time_weight):
    found = begun(triphones)
    add_metrics(found, time_weight=time_weight)
    assert found.model.front_end.streams == ("projected", "deltas")
    assert (np.diff(em_losses(found, 4)) < 0).all()
    determinants = found.model.emission.inverse_metrics.det()
    torch.testing.assert_close(determinants, torch.ones_like(determinants), atol=1e-3, rtol=0)


@torch.no_grad()
def test_metrics_start_as_the_shrunk_second_moments_of_each_states_tangents(triphones):
    found = begun(triphones)
    add_metrics(found, prior_frames=30, start="alignment")
    emission, roots = found.model.emission, found.model.topology.root_of_column
    frames, groups = zip(*found.aligned_frames(), strict=True)
    states = np.concatenate([path.columns for paths in groups for path in paths])
    z = np.c_[torch.cat(frames)[:, -26:-13], np.ones(len(states))]

    def shrunk(rows, prior):
        return (rows.T @ rows + 30 * prior) / (len(rows) + 30)

    for state, inverse in enumerate(emission.inverse_metrics):
        pooled = shrunk(z[roots[states] == roots[state]], z.T @ z / len(z))
        metric = shrunk(z[states == state], pooled)
        expected = metric / np.linalg.det(metric) ** (1 / 14)
        np.testing.assert_allclose(np.linalg.inv(inverse), expected, atol=1e-3, rtol=1e-3)
    add_metrics(found)
    assert found.model.emission is emission


@torch.no_grad()
def test_an_mpc_gets_the_mean_offsets_of_its_hmm(triphones):
    found = begun(triphones)
    add_metrics(found)
    hmm, mpc, speech = found.teacher.model, found.model, found.speech()
    offsets, paths = MeanOffsets({}, hmm), found.teacher.alignments(range(5))
    offsets.accumulate(speech, {item: path.columns for item, path in paths.items()})
    expected, got = (next(offsets.adapt_model(model, speech, [0]))[0] for model in (hmm, mpc))
    assert torch.equal(got.emission.densities.means, expected.emission.means)
    assert not torch.equal(got.emission.densities.means, mpc.emission.densities.means)
    mpc.emission.adapts_densities = False  # as in checkpoints of earlier releases
    assert next(offsets.adapt_model(mpc, speech, [0]))[0] is mpc


@pytest.mark.parametrize(
    ("model", "size", "last"),
    [
        ("mpc", "much_speech", ["hmm_mmi", "shrunk_metrics"]),
        ("mpc", "little_speech", ["adapted_mixtures", "metrics"]),
        ("mpc_paper", "much_speech", ["adapted_mixtures", "metrics"]),
    ],
)
def test_the_amount_of_speech_decides_how_metrics_are_estimated(model, size, last):
    steps = plan(checked(compose([f"model={model}"])), {"phones", "no_encoder", size}, [])
    assert [step.name for step in steps[-2:]] == last


@pytest.mark.parametrize("only_time", [{"tangents": "time"}, {"time_weight": 1.0}])
@torch.no_grad()
def test_a_time_only_recogniser_aligns_as_its_hmms_emissions_do(triphones, only_time):
    found = begun(triphones)
    add_metrics(found, **only_time)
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

    objective = AlternatingOptimisation()
    losses = losses_of_three_steps(objective, found.model, batch)
    assert losses[0] > losses[1] > losses[2]
    with torch.no_grad():
        refit_state_gaussians(found, "corpus")
    assert error_rate(found) <= 1 / 8  # one clip


def test_a_map_of_tied_states_keeps_the_hmms_labels_and_learns_through_its_paths(triphones):
    found, items = begun(triphones), list(range(10))
    adapt_speakers(found)
    found = Stage.starting_from(found.recogniser, found.data)
    expected = state_targets(found)("train", items).targets.labels
    with torch.no_grad():
        add_continuity_map(found, n_streams=99, n_codes=4, n_dimensions=8, n_steps=3)
    found = Stage.starting_from(found.recogniser, found.data)
    batch, emission = frame_labels(found)("train", items), found.model.emission
    assert torch.equal(batch.targets.labels, expected) and emission.codebook.n_streams == 40

    emission.map.streams[-1].requires_grad_(False)
    objective = AlternatingOptimisation(codes_alone=True, through_paths=True)
    losses = losses_of_three_steps(objective, found.model, batch)
    assert losses[0] > losses[1] > losses[2]
    with pytest.raises(SeqmodelsError, match="needs codes_alone"):
        AlternatingOptimisation(through_paths=True)


@pytest.mark.parametrize(("labels", "is_tied"), [("alignment", True), ("corpus", False)])
def test_states_are_not_tied_for_labels_from_the_corpus(labels, is_tied):
    config = checked(compose(["model=malcom", f"model.labels={labels}"]))
    names = {step.name for step in plan(config, {"phones", "much_speech"}, [])}
    assert ("triphones" in names) == ("retied" in names) == is_tied


@torch.no_grad()
def test_phone_times_are_refused_for_whole_word_units():
    with pytest.raises(SeqmodelsError, match="model.units=phones"):
        add_continuity_map(begun(), "corpus", n_codes=4)

from collections import Counter

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, SILENCE
from seqmodels.models.spam import tying
from seqmodels.models.spam.graph import Avents
from seqmodels.models.spam.stages import Onsets, bin_boundaries, frame_targets, teacher_onsets
from seqmodels.ops.recursion import log_likelihood
from seqmodels.training.config.schema import checked
from seqmodels.training.run.plan import plan
from seqmodels.training.run.train import train
from tests.runs import SMALL, run, stage_of

S, IH, K, T = 3, 4, 5, 6
PAIRS = [(SILENCE, S), (S, IH), (IH, K), (K, S), (K, T)]
TOPOLOGY = Avents((*FILLERS, "S", "IH1", "K", "T"), PAIRS, (4, 7))
N = len(TOPOLOGY.avents)
SPAM = compose(["model=spam"])["model"]


def targets(frames, pairs=PAIRS[:3], spread=0, negatives=0.0):
    onsets = Onsets(np.array(frames), [(*pair, 0) for pair in pairs], 20)
    return frame_targets(TOPOLOGY, onsets, spread, negatives, np.random.default_rng(0))


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    out = tmp_path_factory.mktemp("teacher")
    run(out, "model=spam_paper", "stop_after=mixtures")
    return out / "model.ckpt"


def changed(teacher, *overrides):
    """Return a run just after SPAM's set-up step."""
    found = stage_of(seqmodels.load(teacher))
    instantiate(compose(["model=spam", *overrides])["model"]["stages"]["avents"]["change"], found)
    return found


def test_boundaries_cut_the_intervals_into_equal_shares():
    assert bin_boundaries(Counter(range(1, 10)), 3) == [4, 7]
    assert bin_boundaries(Counter({2: 50, 3: 25, 9: 20, 30: 5}), 2) == [3]
    assert bin_boundaries(Counter(range(1, 10)), 1) == bin_boundaries(Counter(), 3) == []
    assert bin_boundaries(Counter({2: 9, 5: 9}), 6) == [5]


def test_hard_targets_have_one_frame_for_each_avent_even_where_onsets_collide():
    columns, weights = targets([2, 2, 8])
    assert {t: a for t, a in enumerate(columns[:, 0] % N) if a} == {2: 1, 3: 2, 8: 3}
    assert (columns[[2, 3, 8], 0] // N).tolist() == [2, 0, 1]  # long, short, medium
    assert (weights == 1).all()


def test_soft_targets_spread_each_avent_and_keep_every_sum_at_one():
    columns, weights = targets([0, 6, 12], spread=2)
    shares = np.zeros((20, N))
    np.add.at(shares, (np.arange(20)[:, None], columns % N), weights)
    assert shares.sum(1) == pytest.approx(1) and shares[:, 1:4].sum(0) == pytest.approx(1)
    assert shares[4:9, 2] * 9 == pytest.approx([1, 2, 3, 2, 1])


def test_a_negative_example_is_no_avent_in_a_wrong_condition():
    columns, weights = targets([1, 6, 12], negatives=0.25)
    assert (columns[:, 1] % N == 0).all() and (columns[:, 1] // N != columns[:, 0] // N).all()
    assert (weights == [1, 0.25]).all() and columns.max() < TOPOLOGY.n_columns


def test_an_unknown_words_frames_have_zero_weight():
    _, weights = targets([1, 6, 12], [(SILENCE, S), (S, GARBAGE), (GARBAGE, K)])
    assert np.flatnonzero(weights == 0).tolist() == list(range(6, 12))


def test_attributes_give_the_papers_four_classes():
    classes = instantiate(SPAM["classes"]["attributes"], None, TOPOLOGY)[1:6]
    into_consonant, into_vowel, into_stop, out_of_stop, stop_to_stop = classes
    assert len({into_consonant, into_vowel, into_stop, out_of_stop}) == 4
    assert stop_to_stop == into_stop
    with pytest.raises(SeqmodelsError, match="k_means"):
        instantiate(SPAM["classes"]["attributes"], None, Avents((*FILLERS, "ж"), []))


@pytest.mark.parametrize(
    ("overrides", "hop"),
    [
        ([], 0.03),
        (["model.adapted_in_place_of=null", "model.shared=null"], 0.0125),
        (["model.front_end.analysis.order=10"], 0.025),
    ],
)
def test_onsets_keep_their_times_at_another_frame_rate(teacher, overrides, hop):
    found = changed(teacher, *overrides)
    speech, analysis = found.speech(), found.model.front_end.analysis
    aligned = found.teacher.recogniser.align_words(speech, speech.transcripts, measure_fit=False)
    assert (found.model.hop, found.teacher.model.hop) == pytest.approx((hop, 0.01))
    for item, onsets in teacher_onsets(found, list(range(10))).items():
        frames = onsets.frames[[unit != SILENCE for _, unit, _ in onsets.contexts]]
        seconds = speech.scan(analysis).offsets[item] + found.model.delay + frames * hop
        assert seconds == pytest.approx([p.start for p in aligned[item].phones], abs=0.501 * hop)


@pytest.mark.parametrize("start_class", [True, False])
def test_k_means_may_give_the_start_a_class_of_its_own(teacher, start_class):
    option = f"model.classes.k_means.start_class={start_class}"
    start, *others = changed(teacher, "model.previous=k_means", option).model.topology.classes
    assert len(set(others)) == 3 and (start not in others) == start_class


def test_the_full_form_learns_and_spots_a_word_among_garbage(teacher, tmp_path):
    options = ["model.previous=attributes", "model.durations=4", "model.negatives=0.1"]
    run(tmp_path, "model=spam_paper", f"init_from={teacher}", "model.spread=1", *options, epochs=8)
    recogniser, clips = seqmodels.load(tmp_path / "model.ckpt"), synthetic(n_speakers=5, repeats=2)
    clips = clips.split("train")
    assert (recogniser.model.emission.n_bins, recogniser.model.emission.n_classes) == (4, 4)
    spotter = recogniser.with_grammar(words=["seven"], garbage=True)
    spotted = ["seven" in r.tokens for r in spotter.transcribe_all(u.audio for u in clips)]
    said = np.array([u.words == ("seven",) for u in clips])
    assert np.mean(spotted, where=said) > 0.8 and np.mean(spotted, where=~said) < 0.1


def test_tied_targets_are_paths_of_their_transcripts(teacher, monkeypatch):
    monkeypatch.setattr(tying, "MIN_FRAMES", 1)  # so that trees also ask about positions in words
    found = stage_of(seqmodels.load(teacher), max_words=3)
    instantiate({**SPAM["stages"]["tied_avents"]["change"], "budget": 5}, found)
    model, topology = found.model, found.model.topology
    phones = range(len(FILLERS), len(topology.units))
    by_phone = [set(topology.ties[:, unit].ravel().tolist()) for unit in (SILENCE, *phones)]
    assert sorted(a for avents in by_phone for a in avents) == [*range(1, 1 + len(topology.pairs))]
    assert (topology.ties != topology.ties[:1]).any() and np.ptp(topology.ties, 2).any()
    assert all(n in topology.ties[pair] for n, pair in enumerate(topology.pairs, 1))
    variants = found.data.variants(found.recogniser)
    for item, onsets in teacher_onsets(found, list(range(30))).items():
        onsets = onsets._replace(n_frames=onsets.n_frames + 2)  # room for the last onsets
        columns = frame_targets(topology, onsets, 0, 0.0, np.random.default_rng(0))[0][:, 0]
        scores = torch.eye(topology.n_columns)[None, columns].log()
        graph = model.transcript_graph(found.speech().transcripts[item], variants)
        assert log_likelihood(graph, scores, torch.tensor([len(columns)])).isfinite()


@pytest.mark.parametrize(
    ("facts", "overrides", "done", "expected"),
    [
        ([], [], [], ["avents", "sequences"]),
        (["continuous"], [], [], ["tied_avents", "lattice_free"]),
        (["continuous", "much_speech"], [], [], ["long_tied_avents", "long_lattice_free"]),
        (["continuous"], ["model.durations=4"], [], ["avents", "lattice_free"]),
        (["continuous"], [], ["avents", "sequences"], ["sequences"]),
        (["continuous", "much_speech"], ["model=spam_paper"], [], ["avents", "priors"]),
    ],
)
def test_the_stages_suit_the_speech_and_the_overrides(facts, overrides, done, expected):
    config = checked(compose(["model=spam", *overrides]))
    hmm = list(compose(["model=hmm", "objective=em"])["model"]["stages"])
    assert [step.name for step in plan(config, {"phones", *facts}, hmm + done)] == expected


@pytest.mark.slow
def test_the_recipe_for_continuous_speech_learns_strings_of_digits(tmp_path):
    stages = [f"model.stages.{name}" for name in ("tied_avents", "lattice_free")]
    options = [f"{stage}.{key}" for stage in stages for key in ("augment=[]", "min_batches=30")]
    config = compose(["model=spam", *SMALL, "data.max_words=4", *options, f"out={tmp_path}"])
    assert train(config)["test"]["wer"] < 10
    assert seqmodels.load(tmp_path / "model.ckpt").model.topology.ties is not None

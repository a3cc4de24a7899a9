import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.decoding import alignment
from seqmodels.emissions.product import ProductOfExperts
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.graphs import grammar
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.recogniser.combination import Candidates, Combination
from seqmodels.stages.combination import combine, fit_scales
from tests.runs import run, stage_of

STRINGS = "data.max_words=3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Whole words and phones, each with its own speaker transforms and frame rate."""
    folder = tmp_path_factory.mktemp("combination")
    run(folder / "words", "model=hmm", STRINGS, "stop_after=adapt")
    run(folder / "phones", "model=hmm", STRINGS, "model.units=phones", "features=j_rasta")
    members = f"model.members=['{folder}/words/model.ckpt','{folder}/phones/model.ckpt']"
    run(folder, "model=combination", STRINGS, members, "model.n_best=3")
    for name in ("words", "phones"):
        (folder / name / "model.ckpt").rename(folder / f"{name}.ckpt")
    return folder


@pytest.fixture
def combined(folder):
    return seqmodels.load(folder / "model.ckpt")


@pytest.fixture(scope="module")
def clips():
    return synthetic(n_speakers=5, repeats=2, max_words=3).split("test")[:8]


def test_a_score_is_the_weighted_sum_of_what_each_member_gives_alone(folder, combined, clips):
    speech = ClipSet(map(Clip, clips))
    results = combined.with_grammar(beam=200.0).recognise(combined.adapt(speech), n_best=2)
    for rank in (results, [result.alternatives[0] for result in results]):
        said = [result.tokens for result in rank]
        expected = np.array([combined.grammar.log_probability(words) for words in said])
        expected -= combined.weights.penalty * np.array([len(words) for words in said])
        for name, share in zip(("words", "phones"), combined.shares, strict=True):
            member = seqmodels.load(folder / f"{name}.ckpt")
            forced = member.align_words(member.adapt(speech), said, measure_fit=False)
            scale = share * member.weights.lm_weight / combined.weights.lm_weight
            expected += scale * np.array([result.score for result in forced])
        assert [result.score for result in rank] == pytest.approx(expected, rel=1e-5)
    assert all(result.score >= result.alternatives[0].score for result in results)


def test_a_member_with_all_the_weight_gives_its_own_result(combined, clips):
    for number, member in enumerate(combined.members):
        only = Combination(combined.members, np.eye(2)[number], member.weights, n_best=3)
        found, expected = (r.transcribe_all(u.audio for u in clips) for r in (only, member))
        assert [r.tokens for r in found] == [r.tokens for r in expected]


def test_one_checkpoint_transcribes_and_aligns(combined, clips):
    assert isinstance(combined, Combination) and sum(combined.shares) == pytest.approx(1)
    utterance = max(clips, key=lambda u: len(u.words))
    result = combined.transcribe(utterance.audio)
    assert result.tokens == utterance.words
    assert all(0.3 < word.confidence <= 1 for word in result.words)
    aligned = combined.align(utterance.audio, " ".join(utterance.words))
    assert [w.start for w in aligned.words] == pytest.approx(
        [w.start for w in result.words], abs=0.05
    )


def test_a_combination_has_its_first_members_pronunciation_probabilities(combined):
    probs = combined.members[0].habits = PronunciationProbs({("one", (4,)): 3}, {"one": 1})
    assert Combination(list(combined.members), combined.shares).habits is probs


def test_a_new_grammar_reaches_every_member(combined, clips):
    said = " ".join(clips[0].words)
    other = combined.with_grammar(phrases=iter([said, "nine nine nine nine"]))
    assert [len(member.grammar.phrases) for member in other.members] == [2, 2]
    assert other.transcribe(clips[0].audio).text == said
    assert type(combined.grammar) is not type(other.grammar)


def test_the_beam_is_passed_to_members_but_other_weights_are_not(combined):
    before = [member.weights for member in combined.members]
    for other in (
        combined.with_weights(beam=7, penalty=9),
        combined.with_grammar(beam=7, penalty=9),
    ):
        assert [m.weights for m in other.members] == [replace(w, beam=7) for w in before]
        assert other.weights.penalty == 9
    assert [member.weights for member in combined.members] == before


def test_a_member_that_finds_a_clip_too_short_is_ignored(combined, clips):
    samples, rate = read_audio(clips[0].audio)
    piece = samples[len(samples) // 2 :][: int(0.15 * rate)]
    other = combined.with_grammar(phrases=["seven"], reject=False)
    assert [m.transcribe_all([piece], rate)[0].failed for m in other.members] == [False, True]
    results = other.transcribe_all([piece, piece[: rate // 25], np.zeros(rate)], rate)
    assert [result.status for result in results] == ["ok", "too_short", "silent"]


def test_a_clip_too_long_for_a_batch_gets_the_same_result(combined, clips, monkeypatch):
    expected = combined.transcribe(clips[1].audio)
    monkeypatch.setattr(alignment, "MAX_EXACT_FRAMES", 5)
    found = combined.transcribe(clips[1].audio)
    assert (found.text, found.score) == (expected.text, pytest.approx(expected.score))


def test_fitting_recovers_the_scales_that_generated_the_labels():
    rng, true = np.random.default_rng(0), np.array([0.6, 0.1])
    words, found, references = [("a",), ("b",), ("c",)], {}, []
    for item in range(1500):
        acoustic = 4 * rng.standard_normal((3, 2))
        found[item] = Candidates(words, acoustic, np.zeros(3), 0, [])
        references.append(words[np.argmax(acoustic @ true + rng.gumbel(size=3))])
    assert fit_scales(found, references, np.array([0.2, 0.2])) == pytest.approx(true, rel=0.15)
    assert fit_scales({}, [], true) is true


@pytest.mark.parametrize(
    ("members", "message"), [("[a.ckpt]", "members.*at least 2"), ("[a.ckpt,b.ckpt]", "a.ckpt")]
)
def test_invalid_members_get_a_clear_error(tmp_path, members, message):
    with pytest.raises(SeqmodelsError, match=message):
        run(tmp_path, "model=combination", f"model.members={members}")


def combined_with(recogniser, other, tmp_path, monkeypatch):
    """Combine two recognisers under a bigram that counts as a large grammar."""
    monkeypatch.setattr(grammar, "MAX_COMPILED_WORD_ARCS", 0)
    words = recogniser.grammar.words
    bigram = NGram.estimate([words, words[::-1]], 2)
    stage = stage_of(recogniser.with_grammar(language_model=bigram), max_words=3)
    paths = [str(tmp_path / name) for name in ("one.ckpt", "other.ckpt")]
    for member, path in zip((recogniser, other), paths, strict=True):
        member.with_weights(beam=100.0).save(path)  # wide, so that the lists have wrong entries
    combine(stage, paths, n_best=3)
    return stage


def test_members_with_the_same_states_are_decoded_jointly(by_phones, clips, tmp_path, monkeypatch):
    noisy, seeded = copy.deepcopy(by_phones), torch.Generator().manual_seed(0)
    means = noisy.model.emission.means.data
    means += 4 * torch.randn(means.shape, generator=seeded)
    combined_with(by_phones, noisy, tmp_path, monkeypatch).recogniser.save(tmp_path / "joint.ckpt")
    joint = seqmodels.load(tmp_path / "joint.ckpt")
    assert type(joint.model.emission) is ProductOfExperts
    good, bad = joint.model.emission.shares
    assert good > bad and good + bad == pytest.approx(1)

    speech = joint.adapt(ClipSet(map(Clip, clips)))
    frames = speech.features([0], joint.model.front_end)
    adapted = (
        next(iter(speech.adapted_models(r.model, [0])))[0] for r in (joint, by_phones, noisy)
    )
    both, first, second = (model(*frames).values for model in adapted)
    torch.testing.assert_close(both, good * first + bad * second)
    assert not torch.allclose(both, unadapted := joint.model(*frames).values)
    torch.testing.assert_close(joint.model.emission.scorer()(*frames), unadapted)


def test_members_with_other_features_rescore_n_best_lists(by_phones, tmp_path, monkeypatch):
    other = copy.deepcopy(by_phones)
    other.model.front_end.projection *= 1.01
    assert type(combined_with(by_phones, other, tmp_path, monkeypatch).recogniser) is Combination

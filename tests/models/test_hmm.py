import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

from seqmodels.arrays.input import observations
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission
from seqmodels.models.ar_hmm.arrays import ARHMM
from seqmodels.models.hmm.arrays import HMM
from seqmodels.models.hmm.markov_chain import MarkovChain

START, MOVES = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.25, 0.75]])
X = np.array([0.1, 1.4, 2.2, 0.9, -0.3])
MODELS = {
    "diag": lambda: HMM(2),
    "mixture": lambda: HMM(2, n_components=2, covariance="full"),
    "durations": lambda: HMM(2, max_duration=6),
    "categorical": lambda: HMM(2, emission="categorical", smoothing=0),
    "poisson": lambda: HMM(2, emission="poisson"),
    "ar": lambda: ARHMM(2, order=2, n_components=2, sharing="all"),
    "vector_ar": lambda: ARHMM(2, order=[1, 3], covariance="full"),
    "chain": lambda: MarkovChain(4),
}


def known(**options):
    return HMM(2, **options).set(
        start=START, transition_matrix=MOVES, means=[0, 2], variances=[1, 0.5]
    )


def data_for(name):
    x = known().sample(300).frames.numpy()
    x = np.hstack([x, np.roll(x, 1)])
    if name in ("categorical", "chain", "poisson"):
        x = x[:, 0].clip(0, 3).round()
    return [x[:200], x[200:201], x[201:]]


def all_paths(x):
    """Every path [P,T] of the known model, and its joint probability with x."""
    paths = np.array(list(itertools.product(range(2), repeat=len(x))))
    densities = norm.pdf(x, np.array([0, 2])[paths], np.sqrt([1, 0.5])[paths])
    moves = MOVES[paths[:, :-1], paths[:, 1:]]
    return paths, START[paths[:, 0]] * moves.prod(1) * np.nan_to_num(densities, nan=1).prod(1)


@pytest.mark.parametrize("x", [X, np.where(X > 2, np.nan, X)], ids=["complete", "with a gap"])
def test_inference_matches_enumeration(x):
    (paths, joint), model = all_paths(x), known()
    assert model.log_prob(x) == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(model.posteriors(x)[:, 1], joint @ paths / joint.sum())
    assert model.viterbi(x).tolist() == paths[joint.argmax()].tolist()
    drawn = model.sample_paths(x, 20_000).numpy() @ 2 ** np.arange(5)[::-1]
    np.testing.assert_allclose(
        np.bincount(drawn, minlength=32) / 20_000, joint / joint.sum(), atol=0.01
    )


def test_labels_keep_only_the_paths_that_agree():
    (paths, joint), labels = all_paths(X), [-1, 0, -1, -1, 1]
    joint = joint * (paths[:, 1] == 0) * (paths[:, 4] == 1)
    assert known().log_prob(X, labels=labels) == pytest.approx(np.log(joint.sum()))
    assert known().viterbi(X, labels=labels).tolist() == paths[joint.argmax()].tolist()


def test_full_labels_give_count_estimates_and_partial_labels_fix_state_order():
    x, states = known().sample(600)
    assert_close(HMM(2).fit(x, labels=states).means[1], x[states == 1].mean(0))
    for names in (states, 1 - states):
        few = names.masked_fill(torch.arange(600) % 40 > 0, -1)
        assert (HMM(2).fit(x, labels=few).viterbi(x) == names).double().mean() > 0.9


@pytest.mark.parametrize("name", MODELS)
def test_em_never_lowers_the_likelihood(name):
    report = MODELS[name]().fit(data_for(name), max_iter=15, tol=0, n_starts=1).report
    assert len(report.history) == 15 and not report.converged
    assert np.diff(report.history).min() > -1e-7 and report.history[-1] > report.history[0]


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_gives_what_each_sequence_does_alone(name, monkeypatch):
    data = data_for(name)[::-1]
    model = MODELS[name]().fit(data, max_iter=2, n_starts=1)
    monkeypatch.setattr(observations, "BATCH_SCORES", 800)
    for method in (model.log_prob, model.posteriors, model.viterbi, model.filter):
        assert_close(list(method(data)), [method(x) for x in data])


@pytest.mark.parametrize("name", MODELS)
def test_filtering_at_once_and_online_is_the_posterior_of_each_prefix(name):
    model = MODELS[name]().fit(data_for(name), max_iter=2, n_starts=1)
    x, online = data_for(name)[0][:8], model.online()
    expected = torch.stack([model.posteriors(x[: t + 1])[-1] for t in range(8)])
    assert_close(model.filter(x), expected)
    assert_close(torch.stack([online.update(frame) for frame in x]), expected)
    assert online.log_prob == pytest.approx(model.log_prob(x))


@pytest.mark.parametrize("name", MODELS)
def test_the_forecast_is_the_mean_of_continuations(name):
    model = MODELS[name]().fit(data_for(name), max_iter=2, n_starts=1)
    x = data_for(name)[0][:20]
    forecast, drawn = model.forecast(x, 4), [model.sample(4, after=x) for _ in range(150)]
    frames, states = (torch.stack(part) for part in zip(*drawn, strict=True))
    frames = torch.eye(4)[frames] if frames.ndim == 2 else frames
    errors = (frames.double().mean(0) - forecast.frames).abs()
    assert (errors < 4 * frames.double().std(0) / 150**0.5 + 0.02).all()
    assert_close((states == 1).double().mean(0), forecast.states[:, 1], atol=0.15, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_copies_of_every_kind_give_the_same_scores(name, tmp_path):
    data = data_for(name)
    model = MODELS[name]().fit(data, max_iter=2, n_starts=1).freeze("start")
    if name in ("diag", "vector_ar"):
        model.split(3)
    model.save(tmp_path / "model.pt")
    loaded, restored = HMM.load(tmp_path / "model.pt"), type(model)(**model.settings()).double()
    restored.load_state_dict(model.state_dict())
    for other in (loaded, restored, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(other.log_prob(data), model.log_prob(data))
    assert loaded.n_parameters == model.n_parameters
    assert loaded.fit(data, max_iter=1).report.history[0] == pytest.approx(
        model.log_prob(data).sum()
    )
    assert_close(
        loaded.load(tmp_path / "model.pt").float().log_prob(data).double(),
        model.log_prob(data),
        rtol=1e-5,
        atol=1e-4,
    )
    assert type(model).__name__ in repr(model) and "to 1" in model._repr_html_()


def test_loading_a_foreign_or_damaged_file_raises_a_clear_error(tmp_path):
    torch.save({"weights": torch.ones(1)}, tmp_path / "foreign.pt")
    (tmp_path / "damaged.pt").write_bytes(b"PK\x03\x04")
    for name in ("foreign.pt", "damaged.pt", "absent.pt"):
        with pytest.raises(SeqmodelsError, match=name):
            HMM.load(tmp_path / name)


def test_a_seed_repeats_the_model_and_leaves_global_state_alone(capsys):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (HMM(3, seed=4).fit(data_for("diag"), max_iter=2, n_starts=4) for _ in range(2))
    assert_close(first.tables(), second.tables(), rtol=0, atol=0)
    assert torch.equal(first.sample(5).frames, second.sample(5).frames)
    assert not torch.equal(first.sample(5).frames, first.sample(5).frames)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and capsys.readouterr() == ("", "")


def test_fit_starts_from_what_was_set_and_goes_on_from_where_it_was():
    x = known().sample(200).frames
    assert known().fit(x, max_iter=1).report.history[0] == pytest.approx(
        known().log_prob(x.numpy())
    )
    twice = known().fit(x, max_iter=2).fit(x, max_iter=3)
    assert_close(twice.tables(), known().fit(x, max_iter=5).tables())
    partly = HMM(2).set(variances=[1, 1], transition_matrix=np.full((2, 2), 0.5)).fit(x, max_iter=0)
    assert partly.variances.tolist() == [[1], [1]] and (partly.transition_matrix == 0.5).all()
    edited = HMM(2, n_features=1)
    edited.emission.means.data.fill_(7)
    assert (edited.fit(x, max_iter=0).means == 7).all()


@pytest.mark.parametrize("name", ["start", "transition_matrix", "means", "variances"])
def test_fit_changes_every_table_except_the_frozen_one(name):
    x = known().sample(200).frames
    model = known().freeze(name).fit(x, max_iter=3)
    for other, table in model.tables().items():
        assert torch.equal(table, known().tables()[other]) == (other == name)


def test_a_prior_acts_as_pseudo_frames():
    x, states = np.array([1.0, 2, 3, 10, 11]), [0, 0, 0, 1, 1]
    prior = {"means": [0, 0], "variances": [4, 4], "transition_matrix": MOVES}
    model = HMM(2).fit(x, labels=states, prior=prior, prior_frames=2)
    assert model.means[0] == pytest.approx(6 / 5)
    assert model.variances[0] == pytest.approx((14 + 2 * 4) / 5 - (6 / 5) ** 2)
    assert model.transition_matrix[0, 1] == pytest.approx((1 + 2 * 0.1) / 5)
    counts = HMM(2, emission="poisson").fit(
        x, labels=states, prior={"rates": [4, 4]}, prior_frames=2
    )
    assert counts.rates[0] == pytest.approx((6 + 2 * 4) / 5)


def test_zeros_stay_zeros_and_gradients_stay_finite():
    x = [np.repeat([5.0, -5, 0], 10) + np.sin(np.arange(30) + k) for k in range(3)]
    moves = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    model = HMM(3).set(start=[1, 0, 0], transition_matrix=moves).fit(x)
    assert ((model.transition_matrix == 0).numpy() == (np.array(moves) == 0)).all()
    assert model.viterbi(x[0]).tolist() == np.repeat([0, 1, 2], 10).tolist()
    model(torch.tensor(x[0])).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert model.n_parameters == 2 + 3 + 3
    assert model.bic(x) == pytest.approx(8 * np.log(90) - 2 * model.log_prob(x).sum())
    assert model.aic(x) == pytest.approx(16 - 2 * model.log_prob(x).sum())


def test_explicit_durations_are_sampled_and_recovered():
    durations = [[0, 0, 0.5, 0.5, 0], [0.2, 0, 0, 0, 0.8]]
    x, states = HMM(2, max_duration=5).set(means=[0, 3], durations=durations).sample(2000)
    values, runs = (part[:-1] for part in states.unique_consecutive(return_counts=True))
    assert set(runs[values == 0].tolist()) == {3, 4}
    model = HMM(2, max_duration=5).fit(x, max_iter=20, n_starts=1)
    np.testing.assert_allclose(model.durations[model.means[:, 0].argsort()], durations, atol=0.08)


def test_a_markov_chain_counts_moves_within_sequences():
    chain = MarkovChain(3, smoothing=1).fit([[0, 0, 1], [2, 0]])
    np.testing.assert_allclose(
        chain.transition_matrix, [[0.4, 0.4, 0.2], [1 / 3] * 3, [0.5, 0.25, 0.25]]
    )
    assert chain.log_prob([0, np.nan, 0]) == pytest.approx(np.log(0.4 * (0.16 + 0.4 / 3 + 0.1)))
    assert MarkovChain(3).fit([0, 0, 1]).log_prob([2, 1, 2]).isfinite()


@pytest.mark.parametrize("name", ["diag", "mixture", "ar", "vector_ar"])
def test_gradients_reach_an_encoder(name):
    x = torch.tensor(data_for(name)[0][:12]).view(2, 6, 2)
    model = MODELS[name]().prepare(x)
    weights = torch.eye(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: model((x @ w).tanh(), [6, 3]), weights)


class Exponential(Emission):
    def __init__(self, n_columns):
        super().__init__()
        self.n_columns, self.scales = (
            n_columns,
            torch.nn.Parameter(torch.arange(1.0, n_columns + 1)),
        )

    def forward(self, x, lengths, active=None):
        return -x / self.scales - self.scales.log()

    def statistics(self, x, lengths, posteriors):
        return {"frames": posteriors.sum((0, 1)), "sums": (posteriors * x).sum((0, 1))}

    def update(self, statistics):
        self.scales.copy_(statistics["sums"] / statistics["frames"])


def test_a_custom_emission_can_be_fitted():
    x = np.random.default_rng(0).exponential(np.repeat([1, 10, 1, 10], 300))
    model = HMM(2, emission=Exponential(2)).fit(x)
    np.testing.assert_allclose(model.emission.scales.detach(), [1, 10], rtol=0.15)
    assert model.n_parameters == 1 + 2 + 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: known().log_prob(np.ones((5, 3))), r"\[frames, 1\], got \[5, 3\]"),
        (lambda: known().set(transition_matrix=[[0.5, 0.4], [0, 1]]), "sum to 1, got 0.9"),
        (lambda: known().set(start=[-1, 2]), "negative entry, got -1"),
        (lambda: known().set(start=[1, 0, 0]), r"shape \[2\], got \[3\]"),
        (lambda: known().set(variances=[1, 0]), "above 0, got 0"),
        (lambda: known().set(rates=[1, 2]), 'means, variances, got "rates"'),
        (lambda: HMM(1, covariance="full").set(covariances=[[[1, 2], [2, 1]]]), "above 0, got -1"),
        (lambda: known().viterbi(X, labels=[0, 1]), "5 frames of sequence 0, got 2"),
        (lambda: known().viterbi(X, labels=[0, 1, 2, 0, 0]), "-1 to 1, got 2"),
        (lambda: known().set(start=[1, 0]).fit(X, labels=[1] * 5), "no sequence is possible"),
        (lambda: known().log_prob(X, regressors=X), "n_regressors=0.*got 1"),
        (lambda: HMM(2).viterbi(X), "call `fit`"),
        (lambda: HMM(0), "n_states.*got 0"),
        (lambda: HMM(2, covariance="round"), "diag, full, tied, spherical, got 'round'"),
        (lambda: HMM(2, emission="poisson").fit([1, -2]), "counts from 0 up, got -2"),
        (lambda: HMM(2, emission="categorical").fit(X), "whole numbers.*got 0.1"),
        (lambda: MarkovChain(2).log_prob([0, 2]), "symbols from 0 to 1, got 2"),
        (lambda: HMM(2, emission=Exponential(2)).fit([1, np.nan, 2]), "missing values"),
        (lambda: ARHMM(2, n_regressors=2).fit(X), "n_regressors=2.*got 0"),
    ],
)
def test_a_mistake_says_what_was_expected_and_what_came(mistake, message):
    with pytest.raises(SeqmodelsError, match=message):
        mistake()

"""Semi-Markov chains with every other option, checked against enumeration of all their paths."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import norm

from seqmodels import HMM

MOVES = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
TABLES = {
    "start": np.array([0.2, 0.3, 0.5]),
    "transition_matrix": MOVES,
    "transition_effects": np.array([[0, 0, 1.5], [0, 0, -1], [0, 0.5, 0]]),
    "durations": np.array([[0.3, 0.7], [0.6, 0.4], [0.1, 0.9]]),
    "tail": np.array([0.5, 0.7, 0.3]),
    "end": np.array([0.02, 0.1, 0.05]),
    "means": np.array([0, 3, 6]),
}
X, Z = np.array([0.1, 1.4, 2.2, 4.9, 3.3]), np.array([0.5, -1, 2, 0.3, -0.4])
KINDS = ["plain", "stationary", "ends", "covariates", "covariates stationary ends"]


def model_of(kind):
    options = {name: name in kind for name in ("stationary", "ends")}
    model = HMM(3, 1, max_duration=2, n_covariates=1 if "covariates" in kind else None, **options)
    return model.set(**{name: TABLES[name] for name in TABLES.keys() & model.tables().keys()})


def probability(kind, path):
    (short, long), tail = TABLES["durations"].T, TABLES["tail"]
    masses = np.c_[short, (long * (1 - tail))[:, None] * tail[:, None] ** np.arange(200)]
    first, start = masses, TABLES["start"]
    effects = TABLES["transition_effects"] * Z[:, None, None] * ("covariates" in kind)
    matrices = softmax(np.where(MOVES > 0, np.log(MOVES.clip(1e-9)) + effects, -np.inf), 2)
    if "stationary" in kind:
        first = masses[:, ::-1].cumsum(1)[:, ::-1]
        start = np.linalg.matrix_power(matrices[0], 9999)[0]
        start = start / (start @ first.sum(1))
    total, t = start[path[0]] * norm.pdf(X, TABLES["means"][list(path)]).prod(), 0
    for state, run in itertools.groupby(path):
        table, t = (masses if t else first)[state], t + (size := len(list(run)))
        is_last = t == len(path)
        total *= (
            table[size - 1 :].sum() if is_last else table[size - 1] * matrices[t, state, path[t]]
        )
    ends = TABLES["end"][list(path)]
    return total * ((1 - ends[:-1]).prod() * ends[-1] if "ends" in kind else 1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_posteriors_match_enumeration(kind):
    paths = list(itertools.product(range(3), repeat=5))
    joint = np.array([probability(kind, path) for path in paths])
    model, given = model_of(kind), {"covariates": Z} if "covariates" in kind else {}
    assert float(model.log_prob(X, **given)) == pytest.approx(np.log(joint.sum()))
    expected = joint @ (np.array(paths) == 1) / joint.sum()
    np.testing.assert_allclose(model.posteriors(X, **given)[:, 1], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_em_rises_to_a_stationary_point(kind):
    source, rng = model_of("plain"), np.random.default_rng(0)
    data = {"x": torch.stack([source.sample(10).frames for _ in range(40)])}
    data |= {"covariates": rng.normal(size=(40, 10, 1))} if "covariates" in kind else {}
    model = model_of(kind).fit(**data, tol=1e-9)
    assert np.diff(model.report.history).min() > -1e-8
    model.log_prob(**data).sum().backward()
    assert max(float(value.grad.abs().max()) for value in model.parameters()) < 0.02


@pytest.mark.parametrize("options", [{}, {"stationary": True}, {"sticky": 5}])
def test_the_tail_covers_visits_longer_than_max_duration(options):
    x = np.random.default_rng(0).normal(3 * (np.arange(1200) // 60 % 2))
    model = HMM(2, max_duration=20, **options).fit(x)
    np.testing.assert_allclose(model.dwell_times(), 60, rtol=0.12)


def test_a_tail_that_is_set_to_zero_or_was_saved_without_one_stays_zero():
    assert not HMM(2, max_duration=2).set(tail=[0, 0]).fit(X, max_iter=3, n_starts=1).tail.any()
    state, model = model_of("plain").state_dict(), model_of("plain")
    del state["transitions.tail_logits"]
    model.load_state_dict(state)
    np.testing.assert_allclose(model.dwell_times(), TABLES["durations"] @ [1, 2])


def test_sampled_visits_have_the_mean_dwell_times_when_sequences_end():
    model = model_of("ends")
    visits = [model.sample(200).states.unique_consecutive(return_counts=True) for _ in range(200)]
    states, lengths = (torch.cat(part).numpy() for part in zip(*visits, strict=True))
    means = np.bincount(states, lengths) / np.bincount(states)
    np.testing.assert_allclose(means, model.dwell_times(), rtol=0.15)

"""Single frozen entries: in EM, under gradients, in counts, standard errors and files."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from scipy import optimize

from seqmodels import ARHMM, HMM, MarkovChain, SeqmodelsError

RNG = np.random.default_rng(0)
STATES = (np.arange(240) // 20 + (RNG.random(240) < 0.1)) % 2
X = RNG.normal(size=(240, 2)) @ [[1, 0.6], [0, 1]] + 3 * STATES[:, None] + 1
U = RNG.normal(size=(240, 2)) + 1
COUNTS = RNG.poisson(np.exp(2 * STATES + 0.4 * U[:, 0] * STATES))
SYMBOLS = (X[:, 0] > 1).astype(int) + (X[:, 0] > 3.5)
FIRST = [[True, False], [False, False]]

# The constructor, the data, and a table with its values and its frozen entries.
CASES = {
    "means": (lambda: HMM(2), {"x": X}, "means", [[0, 1], [4, 4]], FIRST),
    "variances": (lambda: HMM(2), {"x": X}, "variances", [[2, 1], [1, 1]], FIRST),
    "correlated means": (
        lambda: HMM(2, covariance="full"), {"x": X}, "means", [[0, 1], [4, 4]], FIRST,
    ),
    "covariances": (
        lambda: HMM(2, covariance="full"), {"x": X}, "covariances", [[[1, 0.2], [0.2, 1]]] * 2,
        [[[0, 1], [1, 0]], [[0, 0], [0, 0]]],
    ),
    "symbols": (
        lambda: HMM(2, emission="categorical"), {"x": SYMBOLS}, "probabilities",
        [[0.3, 0.6, 0.1], [0.1, 0.3, 0.6]], [[1, 0, 0], [0, 0, 0]],
    ),
    "stationary": (
        lambda: HMM(2, stationary=True), {"x": X}, "transition_matrix", [[0.7, 0.3], [0.1, 0.9]],
        FIRST,
    ),
    "gains": (
        lambda: HMM(2, 1, "poisson", n_regressors=2), {"x": COUNTS, "regressors": U}, "gains",
        np.zeros((2, 2)), FIRST,
    ),
    "effects": (
        lambda: HMM(2, n_covariates=1), {"x": X, "covariates": U[:, 0]}, "transition_effects",
        np.zeros((2, 2)), [[0, 1], [0, 0]],
    ),
    "intercepts": (
        lambda: ARHMM(2, conditional=True), {"x": X[:, 0]}, "intercepts", [0.5, 4], [1, 0],
    ),
    "intensities": (
        lambda: HMM(2, continuous_time=True), {"x": X, "times": np.arange(240) ** 1.1},
        "intensities", [[0, 0.2], [0.1, 0]], [[0, 1], [0, 0]],
    ),
    "groups": (
        lambda: HMM(2, n_groups=2), {"x": X.reshape(12, 20, 2)}, "transition_matrix",
        [[[0.7, 0.3], [0.1, 0.9]], [[0.9, 0.1], [0.2, 0.8]]], [FIRST, np.zeros((2, 2), bool)],
    ),
    "dwell times": (
        lambda: HMM(2, durations="poisson"), {"x": X}, "dwell_means", [4, 6], [1, 0],
    ),
}  # fmt: skip


def constrained(case):
    make, data, name, values, where = CASES[case]
    model = make().set(**{name: values})
    mask = torch.tensor(np.array(where, bool)).view(model.tables()[name].shape)
    return model.freeze(name, where=where), data, name, mask, model.tables()[name]


@pytest.mark.parametrize("case", CASES)
def test_fit_keeps_the_entries_and_maximises_over_the_rest(case, tmp_path):
    model, data, name, mask, before = constrained(case)
    model.fit(**data, n_starts=1).save(tmp_path / "model.pt")
    model = type(model).load(tmp_path / "model.pt")
    assert torch.allclose(model.tables()[name][mask], before[mask], 1e-12, 1e-12)
    assert model.standard_errors(**data)[name][mask].isnan().all()
    released = deepcopy(model).freeze(name, frozen=False)
    assert model.n_parameters == released.n_parameters - 1
    level = float(model.log_prob(**data).sum())
    assert released.fit(**data, max_iter=5).log_prob(**data).sum() > level + 1e-3

    # Gradient descent cannot improve on it, and cannot move the entries even by weight decay.
    tensors = data | {"x": torch.tensor(data["x"])}
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=8, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (total := -model(**tensors).sum()).backward()
        return total

    free = [value for value in model.parameters() if value.isfinite().all()]
    assert torch.autograd.gradcheck(lambda *_: model(**tensors), free, fast_mode=True, atol=1e-4)
    optimiser.step(loss)
    assert float(model.log_prob(**data).sum()) == pytest.approx(level, abs=0.01)
    torch.optim.AdamW(model.parameters(), 0.1, weight_decay=1).step()
    assert torch.allclose(model.tables()[name][mask], before[mask], 1e-12, 1e-12)


def test_a_frozen_transition_leaves_the_rest_of_its_row_in_proportion_to_the_counts():
    model = MarkovChain(3).set(transition_matrix=[[0.5, 0.25, 0.25]] * 3)
    model.freeze("transition_matrix", where=np.outer([1, 0, 0], [1, 0, 0])).fit(SYMBOLS)
    counts = np.bincount(SYMBOLS[1:][SYMBOLS[:-1] == 0])[1:]
    share = counts[0] / counts.sum()
    assert model.transition_matrix[0].tolist() == pytest.approx([0.5, share / 2, (1 - share) / 2])
    error = model.standard_errors(SYMBOLS)["transition_matrix"][0, 1]
    assert error == pytest.approx((share * (1 - share) / counts.sum()) ** 0.5 / 2, rel=1e-3)


def test_a_gain_frozen_at_zero_is_a_regressor_left_out():
    model = HMM(1, 1, "poisson", n_regressors=2).freeze("gains", where=[False, True])
    fewer = HMM(1, emission="poisson").fit(COUNTS, regressors=U[:, 0])
    found, expected = model.fit(COUNTS, regressors=U), fewer.summary(COUNTS, regressors=U[:, 0])
    found = found.summary(COUNTS, regressors=U)
    assert found.bic == pytest.approx(expected.bic)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-4)


def test_a_frozen_mean_among_correlated_features_matches_direct_maximisation():
    model = HMM(1, covariance="full").set(means=[[2, 2]]).freeze("means", where=[[1, 0]]).fit(X)
    best = optimize.minimize_scalar(lambda m: np.linalg.det((X - [2, m]).T @ (X - [2, m])))
    assert model.means[0].tolist() == pytest.approx([2, best.x], abs=1e-3)


@pytest.mark.parametrize("state", [0, 1])
def test_the_states_are_numbered_to_suit_the_constraints(state):
    model = HMM(2, 1, "poisson", n_regressors=1).freeze("gains", where=np.arange(2) == state)
    model.fit(COUNTS, regressors=U[:, 0], n_starts=1)
    assert model.gains[1 - state].item() == pytest.approx(0.4, abs=0.1)


def test_frozen_entries_follow_set_and_order_states_and_can_be_released():
    model = HMM(2).set(means=[5, 0]).freeze("means").freeze("means", where=[1, 0], frozen=False)
    model.set(means=[5, -1]).order_states().fit(X[:, 0], viterbi=True)
    assert model.means[0] == -1 and model.means[1] != 5
    with pytest.raises(SeqmodelsError, match=r"shape of means, \[2, 1\], got \[3\]"):
        model.freeze("means", where=[True] * 3)
    with pytest.raises(SeqmodelsError, match="True and False"):
        model.freeze("means", where=[0.5, 2])


def test_the_gradient_of_posteriors_respects_frozen_entries():
    model, *_ = constrained("means")
    model.posteriors(torch.tensor(X, requires_grad=True))[:, 0].sum().backward()
    assert (model.emission.means.grad[:, 0] == 0).tolist() == FIRST

"""Regression in every emission family, and the multinomial and binomial families."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from seqmodels import ARHMM, HMM, SeqmodelsError
from tests import pretend_gpu

STICKY = [[0.95, 0.05], [0.1, 0.9]]
GAINS = np.array([[[0.5, -0.3]], [[-0.4, 0.2]]])
BY_CATEGORY = np.concatenate([0 * GAINS, GAINS, -GAINS], 1)
THIRDS = [[0.8, 0.1, 0.1], [0.1, 0.3, 0.6]]
TABLES = {
    "gaussian": {"means": [0, 4], "variances": [1, 0.5]},
    "student_t": {"means": [0, 6], "scales": [1, 0.5], "degrees_of_freedom": [4, 6]},
    "gamma": {"means": [1, 9], "shapes": [3, 6]},
    "log_normal": {"means": [0, 2], "variances": [0.3, 0.2]},
    "von_mises": {"means": [-1.2, 1.2], "concentrations": [6, 9]},
    "poisson": {"rates": [2, 12]},
    "negative_binomial": {"means": [2, 25], "shapes": [4, 8]},
    "bernoulli": {"probabilities": [0.1, 0.9]},
    "binomial": {"probabilities": [0.2, 0.7]},
    "categorical": {"probabilities": THIRDS, "gains": BY_CATEGORY},
    "multinomial": {"probabilities": THIRDS, "gains": BY_CATEGORY},
}


def simulate(family, n_frames):
    truth = HMM(2, emission=family, n_regressors=2)
    truth.set(transition_matrix=STICKY, **{"gains": GAINS} | TABLES[family])
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n_frames, 2))
    totals = rng.integers(1, 15, n_frames) if family.endswith("nomial") else None
    totals = None if family == "negative_binomial" else totals
    y = truth.sample(n_frames, regressors=u, totals=totals).frames
    return truth, y.double().numpy(), u


def scipy_log_density(family, y, u, state):
    first, *rest = (np.array(v)[state] for k, v in TABLES[family].items() if k != "gains")
    eta = (GAINS[state] @ u)[0]
    if family in ("categorical", "multinomial"):
        p = special.softmax(np.log(first) + BY_CATEGORY[state] @ u)
        return np.log(p[int(y)]) if y.ndim == 0 else stats.multinomial(y.sum(), p).logpmf(y)
    mean, p = first * np.exp(eta), special.expit(special.logit(min(abs(first), 1)) + eta)
    return {
        "gaussian": lambda v: stats.norm.logpdf(y[0], first + eta, v**0.5),
        "student_t": lambda s, nu: stats.t.logpdf(y[0], nu, first + eta, s),
        "gamma": lambda k: stats.gamma.logpdf(y[0], k, scale=mean / k),
        "log_normal": lambda v: stats.lognorm.logpdf(y[0], v**0.5, scale=np.exp(first + eta)),
        "von_mises": lambda k: stats.vonmises.logpdf(y[0], k, first + 2 * np.arctan(eta)),
        "poisson": lambda: stats.poisson.logpmf(y[0], mean),
        "negative_binomial": lambda k: stats.nbinom.logpmf(y[0], k, k / (k + mean)),
        "bernoulli": lambda: stats.bernoulli.logpmf(y[0], p),
        "binomial": lambda: stats.binom.logpmf(y[0], y.sum(), p),
    }[family](*rest)


@pytest.mark.parametrize("family", TABLES)
def test_the_likelihood_is_the_sum_over_paths_and_has_the_right_gradient(family):
    model, y, u = simulate(family, 5)
    scores = np.array(
        [[scipy_log_density(family, y[t], u[t], s) for s in (0, 1)] for t in range(5)]
    )
    y[2], scores[2] = np.nan, 0

    def enumerated(n):
        paths = np.array(list(itertools.product((0, 1), repeat=n)))
        moves = np.log(STICKY)[paths[:, :-1], paths[:, 1:]].sum(1)
        return special.logsumexp(np.log(0.5) + moves + scores[range(n), paths].sum(1))

    found = model.log_prob([y, y[:2]], regressors=[u, u[:2]])
    assert found.tolist() == pytest.approx([enumerated(5), enumerated(2)])
    inputs = torch.tensor(u, requires_grad=True)
    finite = [value for value in model.emission.parameters() if value.isfinite().all()]
    assert torch.autograd.gradcheck(
        lambda *_: model(torch.tensor(y), regressors=inputs), (inputs, *finite), fast_mode=True
    )


@pytest.mark.parametrize("family", TABLES)
def test_a_fit_recovers_its_parameters_and_every_method_works(family, tmp_path):
    truth, y, u = simulate(family, 1200)
    y[::50] = np.nan
    model = HMM(2, emission=family).fit(y, regressors=u, n_starts=2)
    assert model.log_prob(y, regressors=u) > truth.log_prob(y, regressors=u)
    model.order_states(
        [0, 1] if model.gains[0].flatten().dot(truth.gains[0].flatten()) > 0 else [1, 0]
    )
    errors = model.standard_errors(y, regressors=u)["gains"]
    assert ((model.gains - truth.gains).abs() <= 3.5 * errors.nan_to_num()).all()
    assert model.n_parameters == truth.n_parameters
    residuals = model.residuals(y, regressors=u)
    assert residuals[::50].isnan().all() and abs(residuals.nanmean()) < 0.1
    step = {"regressors": u[:9], "totals": y[8].sum() if model.emission.has_totals else None}
    forecast = model.forecast(y[:8], **step).frames[0]
    assert torch.allclose(forecast, model.fitted(y, regressors=u)[8])
    if not model.emission.has_totals:  # a missing value is predicted from its regressors
        forecast = model.forecast(y[:50], regressors=u[:51]).frames[0]
        assert torch.allclose(forecast, model.fitted(y, regressors=u)[50])
    model.save(tmp_path / "model.pt")
    loaded = HMM.load(tmp_path / "model.pt")
    assert torch.equal(loaded.viterbi(y, regressors=u), model.viterbi(y, regressors=u))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "binomial", "gamma"])
def test_one_state_is_the_glm_of_statsmodels(family):
    sm = pytest.importorskip("statsmodels.api")
    _, y, u = simulate(family, 300)
    u = u * [1, 50] + [0, 2000]  # units and offsets do not matter
    model = HMM(1, emission=family).fit(y, regressors=u, tol=1e-10)
    kinds, scale = sm.families, 1.0
    kind = {"gaussian": kinds.Gaussian(), "poisson": kinds.Poisson()}.get(family, kinds.Binomial())
    if family == "gamma":
        kind, scale = kinds.Gamma(kinds.links.Log()), 1 / model.shapes.item()
    if family == "gaussian":
        scale = model.variances.item()
    glm = sm.GLM(y.squeeze(), sm.add_constant(u), kind)
    peer = glm.fit(scale=scale, tol=1e-12)
    expected = np.sqrt(np.linalg.inv(-glm.hessian(peer.params, scale, observed=True)).diagonal())
    table = model.summary(y, regressors=u).to_frame()
    rows = table[table.index.str.startswith("means" if family == "gaussian" else "intercepts")]
    rows = pd.concat([rows, table[table.index.str.startswith("gains")]])
    assert rows["estimate"].to_numpy() == pytest.approx(peer.params, rel=1e-4)
    assert rows["standard_error"].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert float(model.log_prob(y, regressors=u)) == pytest.approx(peer.llf)


def test_one_categorical_state_is_the_multinomial_logit_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    _, y, u = simulate("categorical", 300)
    model = HMM(1, emission="categorical").fit(y, regressors=u, tol=1e-10)
    peer = sm.MNLogit(y, sm.add_constant(u)).fit(disp=False)
    assert model.gains[0, 1:].numpy() == pytest.approx(peer.params[1:].T, abs=1e-5)
    errors = model.standard_errors(y, regressors=u)
    assert errors["gains"][0, 1:].numpy() == pytest.approx(peer.bse[1:].T, rel=1e-3)
    assert errors["intercepts"][0, 1:].numpy() == pytest.approx(peer.bse[0], rel=1e-3)


@pytest.mark.parametrize(
    "covariance,sharing", [("full", "all"), ("tied", "state"), ("diag", "all")]
)
def test_a_gaussian_regression_is_an_autoregression_of_order_zero(covariance, sharing):
    _, y, u = simulate("gaussian", 200)
    y = np.hstack([y, y / 2 + u[:, :1] + np.random.default_rng(1).normal(size=y.shape)])
    y[::20, 0] = np.nan
    options = {"covariance": covariance, "sharing": sharing}
    ours, peer = (
        model.fit(y, regressors=u, n_starts=1, tol=1e-9)
        for model in (HMM(2, **options), ARHMM(2, order=0, **options))
    )
    assert torch.allclose(ours.gains, peer.gains, atol=1e-3)
    assert ours.bic(y, regressors=u) == pytest.approx(peer.bic(y, regressors=u), abs=1e-3)


def test_columns_of_different_families_share_their_gains_between_states():
    families = {"count": "poisson", "size": "gaussian", "kind": "categorical"}
    truth = HMM(2, emission=families, n_symbols={"kind": 3}, n_regressors=1, sharing="all").set(
        transition_matrix=STICKY, count_rates=[2, 9], count_gains=[0.4], size_means=[0, 3],
        size_gains=[-1], kind_probabilities=THIRDS, kind_gains=[0, 1, -1],
    )  # fmt: skip
    u = np.random.default_rng(0).normal(size=600)
    data = pd.DataFrame(truth.sample(600, regressors=u).frames.numpy(), columns=list(families))
    data = data.assign(dose=u, size=data["size"].where(data.index % 9 > 0))
    model = HMM(2, emission=families, sharing="all").fit(data, regressors="dose", n_starts=1)
    table = model.summary(data).to_frame()
    for row, value in {
        "count_gains[dose]": 0.4,
        "size_gains[dose]": -1,
        "kind_gains[2, dose]": -1,
    }.items():
        assert abs(table.estimate[row] - value) < 3 * table.standard_error[row]
    assert model.n_parameters == 3 + (2 + 1) + (4 + 1) + (4 + 2)
    forecast = model.forecast(data[list(families)][:10], regressors=u[:11]).frames[0]
    assert torch.allclose(forecast, model.fitted(data)[10])


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_counts_with_varying_totals_give_their_probabilities(family):
    truth = HMM(2, emission=family)
    truth.set(transition_matrix=STICKY, probabilities=TABLES[family]["probabilities"])
    totals = np.random.default_rng(0).integers(0, 20, 500)
    counts = truth.sample(500, totals=totals).frames
    assert counts.sum(1).tolist() == totals.tolist()
    model = HMM(2, emission=family).fit(counts)
    error = min(
        (model.probabilities[o] - truth.probabilities).abs().max() for o in ([0, 1], [1, 0])
    )
    assert error < 0.04
    assert model.forecast(counts, 2, totals=[3, 7]).frames.sum(1).tolist() == pytest.approx([3, 7])
    assert model.sample(1).frames.sum() == np.sort(totals)[249]


def test_bad_input_is_named():
    u = np.arange(4.0)
    with pytest.raises(SeqmodelsError, match=r"counts.*-1 in sequence 1, frame 2"):
        HMM(1, emission="poisson").fit([u, np.array([1, 2, -1, 0])], regressors=[u, u])
    with pytest.raises(SeqmodelsError, match=r"regressors.*sequence 0, frame 1"):
        HMM(1, emission="poisson").fit(u, regressors=[0, np.nan, 1, 2])
    with pytest.raises(SeqmodelsError, match=r"0\.5 in sequence 0, frame 1"):
        HMM(1, emission="multinomial").fit(np.array([[1, 2], [0.5, 1]]))
    with pytest.raises(SeqmodelsError, match=r"shape \[frames, 2\]"):
        HMM(1, emission="binomial").fit(u)
    with pytest.raises(SeqmodelsError, match="several columns"):
        HMM(1, emission={"wins": "binomial"})
    with pytest.raises(SeqmodelsError, match="-2 in new frame 1"):
        HMM(1, emission="binomial").sample(2, totals=[3, -2])
    with pytest.raises(SeqmodelsError, match="totals are for"):
        HMM(1, 1).sample(2, totals=3)


@pytest.mark.parametrize("family", ["gaussian", "student_t", "multinomial"])
def test_a_regression_with_frozen_entries_runs_on_a_device(family):
    _, y, u = simulate(family, 30)
    model = HMM(2, y.shape[1], family, n_regressors=2).freeze("gains", where=[True, False])
    with pretend_gpu.installed():
        y, u = torch.tensor(y).to("cuda"), torch.tensor(u).to("cuda")
        model.fit(y, regressors=u, n_starts=1, max_iter=2, viterbi=True)(y, regressors=u).backward()
        assert model.forecast_intervals(y[:5], regressors=u[:6]).is_cuda
        assert model.residuals(y, regressors=u).is_cuda and not model.gains[0].any()


def test_binomial_and_multinomial_columns_may_be_part_of_a_dict(tmp_path):
    families = {"won": "binomial", "lost": "binomial", "rt": "gaussian"}
    families |= dict.fromkeys("abc", "multinomial") | {"mood": "categorical"}
    truth = HMM(2, emission=families, symbols={"mood": [1, 5]}, output="pandas").set(
        transition_matrix=STICKY, won_probabilities=[0.2, 0.7], rt_means=[0, 4],
        a_probabilities=THIRDS, mood_probabilities=[[0.9, 0.1], [0.3, 0.7]],
    )  # fmt: skip
    table = truth.sample(300, totals=np.arange(300) % 9 + 1).frames
    row, sd = table.iloc[8], truth.rt_variances[0].sqrt().item()
    expected = np.log(0.5) + stats.binom.logpmf(row.won, 9, 0.2) + stats.norm.logpdf(row.rt, 0, sd)
    expected += stats.multinomial(9, THIRDS[0]).logpmf(row[list("abc")].to_numpy())
    expected += np.log(0.9 if row.mood == 1 else 0.1)
    assert truth.log_prob(table[8:9], labels=[0]) == pytest.approx(expected)
    u = np.random.default_rng(0).normal(size=301)
    model = HMM(2, emission=families).fit(table, regressors=u[:300], n_starts=1)
    model.order_states("rt_means").save(tmp_path / "model.pt")
    model = HMM.load(tmp_path / "model.pt")
    np.testing.assert_allclose(model.won_probabilities[:, 0], [0.2, 0.7], atol=0.06)
    np.testing.assert_allclose(model.a_probabilities, THIRDS, atol=0.06)
    ahead = model.forecast(table, regressors=u, totals=20).frames[0]
    assert [float(ahead[:2].sum()), float(ahead[3:6].sum())] == pytest.approx([20, 20])
    assert model.forecast_intervals(table, regressors=u).shape == (1, 7, 2)
    assert model.residuals(table, regressors=u[:300]).isfinite().all()
    assert "a_probabilities[1, c]" in str(truth.summary(table))

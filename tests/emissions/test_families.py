import numpy as np
import pytest
import torch
from scipy import stats

from seqmodels import HMM
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.backends import use_backend


def gamma_with_zeros(x, means, shapes, zero_masses):
    above = np.log1p(-zero_masses) + stats.gamma.logpdf(x, shapes, scale=means / shapes)
    return np.where(x == 0, np.log(zero_masses), above)


# Each family's tables for two states, and its log density from SciPy.
FAMILIES = {
    "gamma": ({"means": [1, 8], "shapes": [0.7, 4], "zero_masses": [0.2, 0.05]}, gamma_with_zeros),
    "von_mises": (
        {"means": [0.5, 3], "concentrations": [6, 1.5]},
        lambda x, m, k: stats.vonmises.logpdf(x, k, m),
    ),
    "student_t": (
        {"means": [-3, 4], "scales": [1, 2], "degrees_of_freedom": [3, 6]},
        lambda x, m, s, n: stats.t.logpdf(x, n, m, s),
    ),
    "log_normal": (
        {"means": [0, 2], "variances": [0.5, 0.2]},
        lambda x, m, v: stats.lognorm.logpdf(x, v**0.5, scale=np.exp(m)),
    ),
    "negative_binomial": (
        {"means": [2, 25], "shapes": [1.5, 6]},
        lambda x, m, r: stats.nbinom.logpmf(x, r, r / (r + m)),
    ),
    "bernoulli": ({"probabilities": [0.1, 0.85]}, stats.bernoulli.logpmf),
    "poisson": ({"rates": [2, 9]}, stats.poisson.logpmf),
}
STICKY = [[0.95, 0.05], [0.1, 0.9]]
each_family = pytest.mark.parametrize("name", FAMILIES)


def truth(name):
    return HMM(2, emission=name).set(transition_matrix=STICKY, **FAMILIES[name][0])


def gappy(name, n_frames):
    x = truth(name).sample(n_frames).frames.double().numpy()
    x[3::7] = np.nan
    return x


@each_family
def test_scores_match_scipy_and_missing_values_and_padding_score_zero(name):
    (tables, density), x = FAMILIES[name], gappy(name, 40)
    padded = torch.tensor(np.r_[x, [[-1e9]]])[None]
    found = truth(name).emission(padded, torch.tensor([40]))[0].detach()
    expected = np.nan_to_num(density(x, *map(np.array, tables.values())))
    np.testing.assert_allclose(found, np.r_[expected, [[0, 0]]], atol=1e-10)


@each_family
def test_the_default_fit_converges_to_the_true_parameters_within_standard_errors(name):
    x = gappy(name, 1500)
    model = HMM(2, emission=name).fit(x, n_starts=3, tol=1e-10).order_states()
    assert np.diff(model.report.history).min() > -1e-6
    model(torch.tensor(x)).backward()
    assert all(value.grad.abs().max() < 0.02 for value in model.emission.parameters())
    errors = model.standard_errors(x)
    for table, values in FAMILIES[name][0].items():
        gaps = getattr(model, table)[:, 0] - torch.tensor(values)
        assert (gaps.abs() < 4 * errors[table][:, 0]).all(), table


@each_family
def test_residuals_under_the_truth_are_nearly_standard_normal(name):
    x = gappy(name, 2000)
    found = truth(name).residuals(x).numpy()
    assert np.array_equal(np.isnan(found), np.isnan(x))
    least = 0.5 if name == "bernoulli" else 0.9  # two values cannot spread as widely
    assert abs(np.nanmean(found)) < 0.08 and least < np.nanstd(found) < 1.06


@each_family
def test_frozen_parameters_and_those_with_a_strong_prior_do_not_move(name):
    (first, *_), x = FAMILIES[name][0], gappy(name, 100)
    model = truth(name).freeze(first).fit(x, max_iter=3, prior=FAMILIES[name][0], prior_frames=1e5)
    assert torch.equal(getattr(model, first), getattr(truth(name), first))
    for table, values in FAMILIES[name][0].items():
        np.testing.assert_allclose(getattr(model, table)[:, 0], values, rtol=0.2)


@pytest.mark.parametrize("name", ["gamma", "von_mises", "student_t", "log_normal"])
def test_gradients_reach_the_frames(name):
    x = torch.tensor([0.3, 2.0, np.nan, 1.1], dtype=torch.float64)
    model = truth(name)
    assert torch.autograd.gradcheck(lambda v: model(v + 0 * x), x.nan_to_num(1).requires_grad_())


@each_family
def test_constant_float32_frames_leave_finite_scores(name):
    model = HMM(2, emission=name).fit(np.ones((30, 2), np.float32), n_starts=2, max_iter=20)
    assert model.log_prob(np.ones((5, 2))).isfinite() and model.start.dtype == torch.float32


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gamma", -1, "from 0 up.*got -1"),
        ("log_normal", 0, "above 0.*got 0"),
        ("von_mises", 90, "radians.*got 90"),
        ("bernoulli", 2, "0 or 1.*got 2"),
        ("negative_binomial", 0.5, "whole numbers.*got 0.5"),
    ],
)
def test_a_value_outside_the_support_is_named(name, value, message):
    with pytest.raises(SeqmodelsError, match=message):
        HMM(2, emission=name).fit([1, value, 1])


@pytest.mark.parametrize("is_complete", [True, False])
@pytest.mark.parametrize("n_states", [3, 8, 11])
def test_the_kernels_match_the_tensor_path_over_many_blocks(n_states, is_complete):
    x, fits = np.random.default_rng(0).poisson(4, (5, 61, 2)).astype(float), []
    x[3, 4, 1], x[0, 7, 0] = 0 if is_complete else np.nan, 5000  # beyond the log factorials' table
    lengths = None if is_complete else [61, 2, 30, 9, 17]
    for backend in "cpu", "tensor":
        with use_backend(backend):
            model = HMM(n_states, emission="poisson").set(
                rates=np.arange(1, 2 * n_states + 1).reshape(-1, 2)
            )
            fits.append([model.fit(x, lengths, max_iter=2).tables(), model.log_prob(x, lengths)])
    torch.testing.assert_close(*fits)


def test_a_gamma_has_a_mass_at_zero_only_if_the_data_does():
    x = np.random.default_rng(0).gamma(2, size=50)
    without, some = (HMM(1, emission="gamma").fit(v) for v in (x, x * (np.arange(50) >= 10)))
    assert (without.n_parameters, some.n_parameters) == (2, 3)
    assert some.zero_masses.item() == pytest.approx(0.2)
    with pytest.raises(SeqmodelsError, match="frame 0 has a value with zero probability"):
        without.log_prob([0.0])


def test_angles_either_side_of_pi_are_forecast_near_it():
    model = HMM(2, emission="von_mises").set(means=[3.0, -3.0], concentrations=[5, 5])
    assert abs(model.forecast([np.pi]).frames.item()) == pytest.approx(np.pi)


def test_a_family_for_each_column_adds_their_scores(tmp_path):
    columns = {"step": "gamma", "count": "poisson"}
    tables = {f"{k}_{t}": v for k, name in columns.items() for t, v in FAMILIES[name][0].items()}
    model = HMM(2, emission=columns).set(transition_matrix=STICKY, **tables)
    x, lengths = model.sample(300).frames[None], torch.tensor([300])
    x[0, ::5, 0] = x[0, ::3, 1] = torch.nan
    apart = [truth(name).emission(x[..., [d]], lengths) for d, name in enumerate(columns.values())]
    torch.testing.assert_close(model.emission(x, lengths), sum(apart))
    fitted = HMM(2, emission=columns).fit(x[0], n_starts=2).order_states()
    np.testing.assert_allclose(fitted.count_rates[:, 0], [2, 9], rtol=0.2)
    fitted.save(tmp_path / "model.pt")
    assert HMM.load(tmp_path / "model.pt").log_prob(x) == fitted.log_prob(x)

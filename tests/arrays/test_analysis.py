import numpy as np
import pytest
import torch
from scipy import stats

from seqmodels import ARHMM, HMM
from seqmodels.base.errors import SeqmodelsError

STICKY = [[0.95, 0.05], [0.1, 0.9]]
NOISE = np.random.default_rng(0).normal(size=(400, 2)) @ np.array([[1, 0.5], [0, 2]])


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e6, 1), (0, 1e-8), (0, 1e8)])
def test_gaussian_standard_errors_match_the_closed_form_in_any_units(offset, unit):
    x, n = offset + unit * NOISE, len(NOISE)
    errors, c = HMM(1, covariance="full").fit(x).standard_errors(x), np.cov(x.T, bias=True)
    np.testing.assert_allclose(errors["means"][0], np.sqrt(c.diagonal() / n), rtol=1e-3)
    expected = np.sqrt((c**2 + np.outer(c.diagonal(), c.diagonal())) / n)
    np.testing.assert_allclose(errors["covariances"][0], expected, rtol=1e-3)


def test_fixed_and_boundary_entries_have_no_error_and_intervals_keep_in_range():
    x = HMM(2).set(transition_matrix=STICKY, means=[0, 5]).sample(150).frames.float()
    model = HMM(2).set(variances=[1, 1]).freeze("variances").fit(x)
    errors, intervals = model.standard_errors(x), model.intervals(x, level=0.9999)
    assert errors["start"].isnan().all() and errors["variances"].isnan().all()
    low, high = intervals["transition_matrix"].unbind(2)
    assert (
        (low > 0) & (low < model.transition_matrix) & (model.transition_matrix < high) & (high < 1)
    ).all()
    widths = model.intervals(x)["means"].diff()[..., 0]
    torch.testing.assert_close(widths, 2 * 1.959964 * errors["means"])


def test_a_regressor_given_twice_has_no_errors_and_a_warning(caplog):
    given = {"x": NOISE[:, 1], "regressors": NOISE[:, [0, 0]]}
    errors = ARHMM(1, order=0).fit(**given).standard_errors(**given)
    assert errors["gains"].isnan().all() and errors["intercepts"].isfinite().all()
    assert "flat" in caplog.text


def test_a_summary_shows_the_criteria_and_each_parameter():
    model = HMM(1).fit(NOISE)
    summary = model.summary(NOISE)
    assert summary.bic == pytest.approx(model.bic(NOISE)) and summary.n_parameters == 4
    assert summary.to_frame().estimate["means[0, 1]"] == pytest.approx(NOISE[:, 1].mean())
    assert f"{NOISE[:, 1].var():.4f}" in str(summary) and "variances[0, 1]" in summary._repr_html_()


@pytest.mark.parametrize("first", [{"conditional": True}, {"given_first": True}, {}])
def test_residuals_of_a_one_state_model_are_standardised_errors(first):
    model = ARHMM(1, **first).set(intercepts=[1], coefficients=[0.5], variances=[4])
    x = np.array([3, 90, np.nan, 2, -70])
    fitted = np.r_[np.nan if first else 1, 1 + 0.5 * x[:-1]]
    np.testing.assert_allclose(model.fitted(x)[:, 0], fitted)
    np.testing.assert_allclose(
        model.residuals(x)[:, 0], ((x - fitted) / 2).clip(max=37.0471), rtol=1e-5
    )


def test_residuals_are_independent_and_normal_under_the_right_model_alone():
    truth = HMM(2, n_components=2).set(
        transition_matrix=STICKY, means=[[0, 3], [8, 12]], weights=[[0.3, 0.7]] * 2
    )
    x = truth.sample(3000).frames
    right, wrong = (model.residuals(x)[:, 0].numpy() for model in (truth, HMM(1).fit(x)))
    assert stats.kstest(right, "norm").pvalue > 0.01 > stats.kstest(wrong, "norm").pvalue
    assert abs(np.corrcoef(right[1:], right[:-1])[0, 1]) < 0.05


def test_states_can_be_ordered_by_any_table():
    model = HMM(3).set(means=[2, 0, 1], variances=[1, 3, 2], start=[0.5, 0.3, 0.2])
    assert model.order_states().start.tolist() == pytest.approx([0.3, 0.2, 0.5])
    assert model.order_states("variances").means.flatten().tolist() == [2, 1, 0]
    with pytest.raises(SeqmodelsError, match="each state from 0 to 2 once"):
        model.order_states([0, 0, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_angle_of_pi_has_no_pseudo_residual(dtype):
    model = HMM(1, emission="von_mises").set(means=np.zeros(1, dtype))
    found = model.residuals(np.array([np.pi, -np.pi, 3.1, -3.1], dtype))[:, 0]
    assert found[:2].isnan().all() and 2 < found[2] < 4 and -4 < found[3] < -2

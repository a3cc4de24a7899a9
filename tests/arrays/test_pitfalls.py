"""Ordinary uses that could silently give wrong answers."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import seqmodels
from seqmodels import ARHMM, DTW, HMM, MALCOM, MPC
from seqmodels.base.errors import SeqmodelsError
from tests.arrays.published import series
from tests.models.test_hmm import Exponential, known

NOISE = np.random.default_rng(0).normal(size=1200)
SWITCHING = NOISE * np.repeat([1, 5] * 4, 150)


def test_states_with_equal_means_are_separated_by_their_variances():
    model = HMM(2).set(means=[0, 0]).fit(SWITCHING)
    np.testing.assert_allclose(model.variances[:, 0].sort().values, [1, 25], rtol=0.15)


def test_frozen_identical_states_log_a_warning(caplog):
    HMM(2).set(means=[0, 0], variances=[1, 1]).freeze("means", "variances").fit(SWITCHING)
    assert "same emission" in caplog.text


def test_the_hessian_is_the_gradients_derivative():
    model, x = known(), torch.tensor(NOISE[:6], requires_grad=True)
    names, values = zip(*model.named_parameters(), strict=True)

    def log_prob(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (x, [4, 2]))

    assert torch.autograd.gradgradcheck(log_prob, (x, *values))
    refusals = SeqmodelsError, NotImplementedError  # older torch refuses first, in cdist
    with pytest.raises(refusals, match="first derivatives only|_cdist_backward"):
        torch.autograd.functional.hessian(lambda v: seqmodels.soft_dtw(v, NOISE[:4]), x)


def test_posteriors_have_gradients_if_the_input_requires_them():
    model, x = known(), torch.tensor(NOISE[:6], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model.posteriors(x, [4, 2]), x)
    model.posteriors(x)[:, 0].sum().backward()
    assert model.emission.means.grad.any() and model.transitions.logits.grad.any()
    assert not model.posteriors(x.detach()).requires_grad


def test_a_seasonal_lag_needs_the_conditional_likelihood(caplog):
    y = (np.vstack([5 * NOISE[:12], 0.1 * NOISE[12:360].reshape(-1, 12)])).cumsum(0).ravel()
    one, two = (ARHMM(n, order=[12], conditional=True).fit(y, n_starts=2) for n in (1, 2))
    assert one.variances.item() == pytest.approx(0.01, rel=0.15) and one.bic(y) < two.bic(y)
    assert "conditional=True" not in caplog.text
    ARHMM(1, order=[12], given_first=True).fit(y)
    assert "conditional=True" in caplog.text


@pytest.mark.parametrize("n_frames", [40, 1500], ids=["all", "an excerpt"])
def test_the_order_of_the_sequences_does_not_change_the_fit(n_frames):
    x = list(
        np.random.default_rng(1).normal(size=(7, n_frames, 2)) + np.arange(7)[:, None, None] / 3
    )
    fits = [HMM(3).fit(order, n_starts=3, max_iter=5) for order in (x, x[::-1])]
    torch.testing.assert_close(fits[0].tables(), fits[1].tables())


def test_a_variance_that_collapses_onto_tied_values_logs_a_warning(caplog):
    HMM(2).fit(SWITCHING)
    assert not caplog.text
    HMM(2).fit(np.where(np.arange(1200) % 40 < 10, 4, NOISE))
    assert "collapsed" in caplog.text


def test_rounded_geyser_durations_log_a_collapsed_variance_warning(caplog):
    HMM(4).fit(series("geyser").duration, n_starts=3)
    assert "collapsed" in caplog.text


def test_more_parameters_than_values_log_a_warning(caplog):
    HMM(5).fit(NOISE[:5], n_starts=1)
    assert "34 parameters cannot be estimated from 5 values" in caplog.text


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_custom_emission_adopts_the_precision_of_the_data(dtype):
    x = torch.tensor(np.abs(NOISE), dtype=dtype)
    assert HMM(2, emission=Exponential(2)).log_prob(x).dtype == dtype
    assert HMM(2, emission=Exponential(2)).fit(x, max_iter=1).emission.scales.dtype == dtype


def test_dtw_matrix_refuses_rows_that_could_be_frames_or_series():
    rows = NOISE.reshape(40, 30)
    assert seqmodels.dtw_matrix(list(rows[:3]), list(rows[:2])).shape == (3, 2)
    assert seqmodels.dtw_matrix([rows[:3]], [rows[:2]]).shape == (1, 1)
    with pytest.raises(seqmodels.SeqmodelsError, match=r"pass list\(x\)"):
        seqmodels.dtw_matrix(rows[:3], rows[:2])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: setattr(known(), "transmat_", np.eye(2)), "`transition_matrix`"),
        (lambda: known().set(means_=[0, 1]), "`means`"),
        (lambda: HMM(100_000), "100,000 states"),
        (lambda: ARHMM(3, order=12, switching_mean=True), "fewer lags"),
        (lambda: ARHMM(2, max_duration=4, switching_mean=True), "max_duration cannot"),
        (lambda: HMM(2, max_duration=4, n_covariates=1), "no effect on 2 states"),
        (lambda: known().viterbi(NOISE, covariates=NOISE), "n_covariates=0.*got 1"),
        (lambda: HMM(2).fit(NOISE[:3], covariates=[0, np.nan, 1]), "sequence 0, frame 1"),
        (lambda: HMM(2, stationary=True).set(start=[1, 0]), 'got "start"'),
        (lambda: HMM(2, emission={"step": "gama"}), "emission of step.*gamma"),
        (lambda: ARHMM(1).fit(NOISE).forecast([1, np.nan]), "cut the sequence before the gap"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises(SeqmodelsError, match=message):
        mistake()


def test_only_tensor_input_gives_a_score_with_gradients():
    assert known().log_prob(torch.tensor(NOISE)).requires_grad
    score = known().log_prob(NOISE)
    assert type(score) is torch.Tensor and score == np.asarray(score).item()
    with pytest.raises(RuntimeError, match="does not require grad"):
        score.backward()


@pytest.mark.parametrize("make", [lambda: MPC(2), MALCOM, DTW])
def test_training_data_goes_to_the_models_device(make, monkeypatch):
    monkeypatch.setattr("seqmodels.arrays.input.sequences._has_gaps", lambda *_: False)
    assert make().to("meta")._training_data(NOISE, None).frames.is_meta


def test_initialisation_finds_many_regimes_that_differ_only_in_dynamics():
    rng = np.random.default_rng(0)
    turns = 0.8 * np.linalg.qr(rng.normal(size=(8, 1, 3, 3)))[0]
    truth = ARHMM(8, covariance="full").set(
        transition_matrix=0.976 * np.eye(8) + 0.003, coefficients=turns, intercepts=np.zeros((8, 3))
    )
    x, states = truth.sample(6000)
    found = ARHMM(8, covariance="full").fit(x, n_starts=3)
    ours, true = (adjusted_rand_score(states, model.viterbi(x)) for model in (found, truth))
    assert ours > true - 0.03

"""EM on arrays, compared with hmmlearn and run on data that breaks other libraries."""

from functools import partial

import numpy as np
import pytest
import torch
from hmmlearn import hmm as peer

from seqmodels.arrays import fitting
from seqmodels.base.threads import kernel_threads
from seqmodels.emissions.families.poisson import Poisson
from seqmodels.models.ar_hmm.arrays import ARHMM
from seqmodels.models.hmm.arrays import HMM
from seqmodels.ops.backends import use_backend
from seqmodels.ops.cpu.compiled import pooled_empty

NO_PRIORS = {"covars_prior": 0, "covars_weight": 0, "min_covar": 0}
PEERS = {
    "diag": ({}, peer.GaussianHMM, NO_PRIORS),
    "full": ({"covariance": "full"}, peer.GaussianHMM, {"covariance_type": "full", **NO_PRIORS}),
    "categorical": ({"emission": "categorical", "smoothing": 0}, peer.CategoricalHMM, {}),
    "poisson": ({"emission": "poisson"}, peer.PoissonHMM, {}),
    "mixture": ({"n_components": 2}, peer.GMMHMM, {"n_mix": 2}),
    "tied": ({"covariance": "tied"}, peer.GaussianHMM, {"covariance_type": "tied", **NO_PRIORS}),
    "spherical": (
        {"covariance": "spherical"},
        peer.GaussianHMM,
        {"covariance_type": "spherical", **NO_PRIORS},
    ),
}
PEER_NAMES = {
    "start": "startprob_",
    "transition_matrix": "transmat_",
    "probabilities": "emissionprob_",
    "rates": "lambdas_",
    "weights": "weights_",
    "means": "means_",
    "variances": "covars_",
    "covariances": "covars_",
}


def random_model(kind, n_states, seed):
    rng, shape = np.random.default_rng(seed), (n_states, 2, 2)[:: 1 if kind == "mixture" else 2]
    roots, stay = rng.normal(size=(*shape, 2)), rng.uniform(0.3, 0.95)
    tables = {
        "transition_matrix": stay * np.eye(n_states)
        + (1 - stay) * rng.dirichlet(np.ones(n_states), n_states),
        "probabilities": rng.dirichlet(np.full(6, 0.4), n_states),
        "rates": rng.gamma(2, 4, shape),
        "means": rng.normal(size=shape) * rng.uniform(1, 4),
        "variances": rng.uniform(0.3, 2, shape),
        "covariances": roots @ roots.mT + 0.2 * np.eye(2),
    }
    if kind in ("tied", "spherical"):
        tables |= {"covariances": tables["covariances"][0], "variances": tables["variances"][:, 0]}
    model = HMM(n_states, n_features=2, n_symbols=6, seed=seed, **PEERS[kind][0])
    return model.set(**{name: tables[name] for name in tables.keys() & model.tables().keys()})


def sample(model, n_frames):
    return model.sample(n_frames).frames.numpy().reshape(n_frames, -1)


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("kind", PEERS)
def test_from_the_same_start_we_match_hmmlearn(kind, backend):
    model, lengths = random_model(kind, 3, 2), [90, 1, 59]
    x, n_iter = sample(model, 150), 1 if kind == "mixture" else 3
    theirs = PEERS[kind][1](3, n_iter=n_iter, tol=-np.inf, init_params="", **PEERS[kind][2])
    for name, table in model.tables().items():
        setattr(theirs, PEER_NAMES[name], table.numpy())
    old_means = getattr(theirs, "means_", np.zeros(0)).copy()
    with use_backend(backend):
        assert model.log_prob(x, lengths).sum() == pytest.approx(theirs.score(x, lengths))
        assert model.viterbi(x, lengths).tolist() == theirs.predict(x, lengths).tolist()
        np.testing.assert_allclose(
            model.posteriors(x, lengths), theirs.predict_proba(x, lengths), atol=1e-9
        )
        model.fit(x, lengths, max_iter=n_iter, tol=0)
    theirs.fit(x, lengths)
    for name, table in model.tables().items():
        expected = getattr(theirs, PEER_NAMES[name])
        if kind in ("tied", "spherical") and PEER_NAMES[name] == "covars_":
            expected = theirs._covars_ if kind == "tied" else theirs._covars_[:, 0]
        elif name == "variances":  # its mixtures take variances about the old means
            expected = (
                expected - (theirs.means_ - old_means) ** 2
                if kind == "mixture"
                else expected.diagonal(0, 1, 2)
            )
        np.testing.assert_allclose(table, expected, atol=1e-7, err_msg=name)


def test_default_starts_do_as_well_as_hmmlearns_on_18_of_20_problems():
    wins = 0
    for seed in range(20):
        kind, n_states = list(PEERS)[seed % 4], 2 + seed % 3
        x = sample(random_model(kind, n_states, seed), 400)
        options = {"covariance_type": "full"} if kind == "full" else {}
        theirs = PEERS[kind][1](
            n_states, n_iter=100, random_state=seed, implementation="scaling", **options
        )
        ours = HMM(n_states, **PEERS[kind][0]).fit(x)
        wins += ours.log_prob(x) >= theirs.fit(x).score(x) - 0.01  # hmmlearn's own tolerance
    assert wins >= 18


WAVE = np.sin(np.arange(200.0) ** 2)
AWKWARD = {
    "two values": (lambda: HMM(5), np.arange(200) % 2),
    "one frame": (lambda: HMM(3, n_components=2), [[1.0, 2.0]]),
    "identical frames": (lambda: HMM(2, covariance="full"), np.full((200, 2), 0.1, np.float32)),
    "equal columns": (
        lambda: HMM(2, covariance="full"),
        np.stack([WAVE, WAVE], 1).astype(np.float32),
    ),
    "all missing": (lambda: HMM(2), np.stack([WAVE, WAVE * np.nan], 1)),
    "no events": (lambda: HMM(2, emission="poisson"), np.zeros(50)),
    "one symbol": (lambda: HMM(3, emission="categorical"), np.zeros(50)),
    "constant": (lambda: ARHMM(2, order=3), np.full(100, 7.0)),
    "line": (lambda: ARHMM(2, order=3), np.arange(100, dtype=np.float32)),
    "lines": (lambda: ARHMM(2, order=2, covariance="full"), np.arange(100.0)[:, None] * [1, 2, 0]),
    "shorter than the order": (lambda: ARHMM(2, order=5), [np.ones(1), np.arange(3.0)]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_leaves_finite_parameters(case):
    make, x = AWKWARD[case]
    model = make().fit(x, max_iter=5, tol=0, n_starts=3)
    assert all(table.isfinite().all() for table in model.tables().values())
    np.testing.assert_allclose(model.transition_matrix.sum(1), 1, rtol=1e-6)
    assert model.log_prob(x).isfinite().all()


def test_a_constant_feature_stays_at_the_floor_in_every_iteration():
    model, x = HMM(2, variance_floor=1e-3), np.stack([WAVE, np.full(200, 0.1)], 1)
    for _ in range(3):
        np.testing.assert_allclose(model.fit(x, max_iter=1, n_starts=1).variances[:, 1], 1e-3)


def test_components_without_enough_frames_are_dropped():
    model = HMM(1, n_components=8).fit([0.0, 1, 5])
    assert (model.weights > 0).sum() <= 3 and model.log_prob([2.0]).isfinite()
    assert model.n_parameters == 3 * (model.weights > 0).sum() - 1


@pytest.mark.parametrize("kind", [HMM, ARHMM])
def test_the_datas_offset_and_scale_do_not_change_the_states(kind):
    x = (np.repeat([0, 6, 0, 6], 50) + (WAVE * 16).round() / 16).astype(np.float32)
    paths = [
        kind(2).fit(y, n_starts=2).viterbi(y)
        for y in (x, x + np.float32(1e6), x * np.float32(1e-6))
    ]
    assert torch.equal(paths[0], paths[1]) and torch.equal(paths[0], paths[2])


def test_a_symbol_unseen_in_training_has_a_finite_score():
    model = HMM(2, emission="categorical", n_symbols=4).fit([0, 1, 1, 0, 2], n_starts=1)
    assert -20 < model.log_prob([3]) < -3


def test_long_data_is_initialised_from_a_subsample():
    x, states = (
        HMM(3).set(means=[0, 8, 16], transition_matrix=0.97 * np.eye(3) + 0.01).sample(20_000)
    )
    model = HMM(3).fit(x.float())
    assert model.report.converged and model.means.dtype == torch.float32
    np.testing.assert_allclose(model.means[:, 0].sort().values, [0, 8, 16], atol=0.1)


def test_a_path_that_underflows_is_trained_in_log_space():
    tables = {"start": [1, 0], "transition_matrix": np.eye(2), "means": [[0], [50]]}
    model, x = HMM(2).set(**tables, variances=[[1], [1]]), np.array([49.0, 51.0, 50.0])
    expected = float(model.log_prob(x))
    assert model.fit(x, max_iter=1).report.history == (pytest.approx(expected),)
    assert model.means[0].item() == pytest.approx(50)


@pytest.mark.parametrize("kind", ["diag", "full", "categorical", "poisson"])
def test_multithreaded_em_matches_single_threaded_em(kind, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    x, fits = np.split(sample(random_model(kind, 8, 0), 40_000), np.arange(1, 200) ** 2), []
    for n_threads in (1, 2):
        torch.set_num_threads(n_threads)
        fits.append(random_model(kind, 8, 1).fit(x, max_iter=3))
        assert torch.get_num_threads() == n_threads
    torch.testing.assert_close(fits[0].tables(), fits[1].tables())
    np.testing.assert_allclose(fits[0].report.history, fits[1].report.history)


@pytest.mark.parametrize("stay", [0.8, 1.0], ids=["mixing", "never mixing"])
@pytest.mark.parametrize("kind", ["mixture", "full", "categorical", "poisson"])
def test_one_long_sequence_on_threads_matches_the_tensor_path(kind, stay, monkeypatch):
    monkeypatch.setattr(fitting, "MIN_THREADED_SIZE", 0)
    x, results = sample(random_model(kind, 3, 0), 9000), []
    for backend in "cpu", "tensor":
        model = random_model(kind, 3, 1).set(transition_matrix=stay * np.eye(3) + (1 - stay) / 3)
        with use_backend(backend), kernel_threads(2):
            results.append([model.viterbi(x), model.fit(x, max_iter=1).tables()])
            results[-1].append(model.report.history)
    torch.testing.assert_close(*results)


def test_a_subclass_that_overrides_its_scores_is_not_replaced_by_the_kernel():
    class Reversed(Poisson):
        def forward(self, x, lengths, active=None):
            return super().forward(x, lengths).flip(2)

    model = HMM(2, emission=Reversed(2, 1)).set(rates=[1, 20])
    assert model.viterbi([0, 1, 22]).tolist() == [1, 1, 0]


def test_later_calls_do_not_overwrite_earlier_results():
    model, x = random_model("diag", 8, 0), np.random.default_rng(0).normal(size=(3, 4000, 2))
    kept = [model.posteriors(own)[:5] for own in x]
    torch.testing.assert_close(kept, [model.posteriors(own)[:5].clone() for own in x])
    views = [pooled_empty((2**15, 2), float)[1:, 0] for _ in range(5)]
    assert len({view.ctypes.data for view in views}) == 5


def test_a_small_fit_restores_the_torch_thread_count():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        HMM(2).fit(WAVE, max_iter=1, n_starts=1)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)

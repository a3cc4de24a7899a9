import copy

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import build, describe
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian.kernels import diagonal_tensor as gaussian_tensor
from seqmodels.emissions.gaussian.missing import WithGaps
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.ar_hmm.vector import VectorAutoregressive
from seqmodels.ops.backends import use_backend

KINDS = {
    "diag": lambda u, d: GaussianMixture(u, d),
    "full": lambda u, d: GaussianMixture(u, d, covariance="full"),
    "ar_component": lambda u, d: Autoregressive(u, d, lags=(2,), sharing="component"),
    "ar_state": lambda u, d: Autoregressive(u, d, lags=(1, 3), sharing="state"),
    "ar_all": lambda u, d: Autoregressive(u, d, lags=(1, 2), sharing="all"),
    "vector_ar": lambda u, d: VectorAutoregressive(u, d, lags=(1, 2)),
    "tied": lambda u, d: GaussianMixture(u, d, covariance="tied"),
    "spherical": lambda u, d: GaussianMixture(u, d, covariance="spherical"),
    "vector_ar_all": lambda u, d: VectorAutoregressive(u, d, lags=(2,), sharing="all"),
}
COMPILED = ["diag", "ar_component", "ar_state", "ar_all"]


def problem(kind, n_columns=3, n_features=2, lengths=(9, 1, 4), dtype=torch.float64):
    """An emission with 1 to 3 components a state, frames with NaN padding, and posteriors."""
    rng, emission = np.random.default_rng(0), KINDS[kind](n_columns, n_features).to(dtype)
    emission.split(torch.arange(n_columns) % 3 + 1)
    for values in (*emission.parameters(), emission.centre):
        values.data += torch.from_numpy(0.4 * rng.normal(size=values.shape))
    x = torch.from_numpy(rng.normal(size=(len(lengths), max(lengths), n_features))).to(dtype)
    lengths = torch.tensor(lengths)
    real = valid_frames(x, lengths)[..., None]
    posteriors = torch.from_numpy(rng.dirichlet(np.ones(n_columns) * 0.2, x.shape[:2])).to(dtype)
    return emission, x.masked_fill(~real, torch.nan), lengths, posteriors * real


def weighted_components(emission, sequence, t):
    """Log weight plus log density [U,M] of one frame's known values, from SciPy."""
    means, centre = emission.means.detach().clone(), emission.centre
    for i, lag in enumerate(emission.lags):
        if t >= lag:
            means += emission.lag_matrices.detach()[:, :, i] @ (sequence[t - lag] - centre)
    table, known = emission.weight_logits.detach().log_softmax(1).numpy(), ~sequence[t].isnan()
    for u, m in np.ndindex(table.shape if known.any() else 0):
        covariance = emission.covariances[u, m].detach()[known][:, known]
        table[u, m] += multivariate_normal.logpdf(
            sequence[t, known], means[u, m, known], covariance
        )
    return table


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("kind", KINDS)
def test_scores_match_scipy_whatever_the_padding(kind, backend):
    emission, x, lengths, _ = problem(kind)
    with use_backend(backend):
        scores = emission(x, lengths).detach()
    assert scores.isfinite().all()
    for b, t in valid_frames(x, lengths).nonzero():
        expected = logsumexp(weighted_components(emission, x[b], t), 1)
        np.testing.assert_allclose(scores[b, t], expected, atol=1e-10)


@pytest.mark.parametrize("few", [0, 100], ids=["own-type", "widest"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", COMPILED)
def test_kernels_on_two_threads_match_the_tensor_path_in_blocks(kind, dtype, few, monkeypatch):
    monkeypatch.setattr(gaussian_tensor, "FEW_GAUSSIANS", few)
    emission, x, lengths, posteriors = problem(kind, 19, 11, (2100, 33, 70), dtype)
    active = torch.arange(3 * 19).view(3, 19) % 4 > 0
    posteriors, results = posteriors * active[:, None], []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(gaussian_tensor, "BLOCK", 2**16)
    for backend in ("cpu", "tensor"):
        with use_backend(backend):
            scores = emission(x.requires_grad_(), lengths, active) * posteriors
            gradients = torch.autograd.grad(scores.sum(), [x, *emission.parameters()])
            results.append(
                [scores, *gradients, *emission.statistics(x, lengths, posteriors).values()]
            )
    for ours, reference in zip(*results, strict=True):
        error = (ours - reference).abs().max() / reference.abs().max()
        assert error < (1e-4 if dtype == torch.float32 else 1e-10)


@torch.no_grad()
@pytest.mark.parametrize(("n_columns", "n_features"), [(8, 5), (11, 13)])
@pytest.mark.parametrize("kind", ["diag", "spherical", "tied", "vector_ar"])
def test_the_dense_kernels_on_two_threads_match_the_tensor_path(
    kind, n_columns, n_features, monkeypatch
):
    emission, x, lengths, posteriors = problem(kind, n_columns, n_features, (700, 1, 128, 129))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    results = []
    for backend in ("cpu", "tensor"):
        with use_backend(backend):
            scores = emission(x, lengths)[valid_frames(x, lengths)]
            results.append([scores, emission.statistics(x, lengths, posteriors)])
    torch.testing.assert_close(*results)


def without_kernels(emission):
    plain = type("Plain", (type(emission),), {"kernels": ()})(**emission.settings()).double()
    plain.load_state_dict(emission.state_dict())
    return plain


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_match_the_plain_density_statistics_and_m_step(kind, backend):
    emission, x, lengths, posteriors = problem(kind, lengths=(90, 1, 40))
    results = []
    for model in (without_kernels(emission), emission):
        with use_backend(backend):
            scores = model(x, lengths)[valid_frames(x, lengths)]
            statistics = model.statistics(x, lengths, posteriors)
            model.update(statistics)
        results.append([scores, statistics, model.state_dict()])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("parent", [GaussianMixture, Autoregressive])
def test_a_subclass_that_overrides_the_density_is_scored_and_trained_with_it(parent):
    class Doubled(parent):
        def residuals(self, x, lengths):
            return super().residuals(2 * x, lengths)

    _, x, lengths, posteriors = problem("diag", lengths=(9,))
    emission, original = Doubled(3, 2).double(), parent(3, 2).double()
    torch.testing.assert_close(emission(x, lengths), original(2 * x, lengths))
    torch.testing.assert_close(
        emission.statistics(x, lengths, posteriors)["sums"][:, 0],
        original.statistics(2 * x, lengths, posteriors)["sums"][:, 0],
    )
    with pytest.raises(SeqmodelsError, match="missing values"):
        emission.with_gaps()


@pytest.mark.parametrize("method", ["forward", "statistics", "component_log_densities"])
@pytest.mark.parametrize("parent", [GaussianMixture, Autoregressive])
def test_an_override_disables_the_kernels_that_would_bypass_it(parent, method):
    _, x, lengths, _ = problem("diag")
    mixin = type("Mixin", (), {method: lambda *arguments: None})
    unchanged, overriding = type("Unchanged", (parent,), {}), type("Mixed", (mixin, parent), {})
    assert unchanged(3, 2).deferred(x, lengths) is not None
    assert type("Declared", (overriding,), {"kernels": ("pruned",)})(3, 2).deferred(x, lengths)
    emission = type("Child", (unchanged, overriding), {})(3, 2)
    assert emission.deferred(x, lengths) is None
    with use_backend("tensor"):
        assert emission.narrowed(x, lengths, None) is None


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_pass_gradcheck(kind):
    emission, x, lengths, posteriors = problem(kind, lengths=(5, 2))
    names = [name for name, _ in emission.named_parameters()]

    def total(x, *values):
        parameters = dict(zip(names, values, strict=True))
        return (
            torch.func.functional_call(emission, parameters, (x, lengths))
            * (posteriors - 0.3)
            * (posteriors > 0)
        ).sum()

    assert torch.autograd.gradcheck(
        total, (x.nan_to_num().requires_grad_(), *emission.parameters())
    )


def test_only_frames_of_negligible_weight_are_left_out_of_a_gradient():
    emission, x, lengths, _ = problem("diag", dtype=torch.float32)
    weights = torch.zeros(*x.shape[:2], 3)
    weights[0, 0, 0], weights[0, 1, 1], weights[0, 2, 2], weights[1, 5] = -1, 1e-4, 1e-8, 1e9
    found = torch.autograd.grad(emission(x, lengths), emission.means, weights)[0]
    weights[1, 5] = 0  # it is padding
    plain = emission.component_log_densities(x, lengths).logsumexp(3)
    exact = torch.autograd.grad(plain, emission.means, weights)[0]
    torch.testing.assert_close(found[:2], exact[:2], atol=1e-6, rtol=1e-4)
    assert found[1].any() and exact[2].any() and not found[2].any()


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_states_far_apart_keep_their_precision_in_float32(backend):
    emission = GaussianMixture(2, 1)
    emission.start_from(torch.tensor([[0.0], [1000.0]]), torch.full((2, 1), 0.01), torch.ones(2))
    with use_backend(backend):
        score = emission(torch.tensor([[[1000.125]]]), torch.tensor([1]))[0, 0, 1]
    assert score.item() == pytest.approx(multivariate_normal.logpdf(0.125, 0, 0.01), abs=2e-3)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_the_m_step_is_the_weighted_mean_and_covariance(kind):
    emission, x, lengths, posteriors = problem(kind, lengths=(60,))
    table = np.array([weighted_components(emission, x[0], t) for t in range(60)])
    within = np.exp(table - logsumexp(table, 2, keepdims=True))
    found = emission.component_posteriors(x[0], torch.full((60,), 2)).detach()
    np.testing.assert_allclose(found, within[:, 2], atol=1e-10)
    weights = within * posteriors[0].numpy()[..., None]
    emission.update(emission.statistics(x, lengths, posteriors))
    np.testing.assert_allclose(emission.occupancy, weights.sum(0))
    for u, m in emission.live.nonzero():
        covariance = np.cov(x[0].T, aweights=weights[:, u, m], bias=True)
        covariance = covariance if kind == "full" else np.diag(covariance.diagonal())
        np.testing.assert_allclose(emission.covariances[u, m].detach(), covariance)
        np.testing.assert_allclose(
            emission.means[u, m].detach(), np.average(x[0], 0, weights[:, u, m])
        )


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_m_steps_reach_a_point_with_no_gradient(kind):
    emission, x, lengths, posteriors = problem(kind, lengths=(90, 2, 50))
    emission.start_flat(torch.zeros(2), torch.ones(2))
    for _ in range(12):
        emission.update(emission.statistics(x, lengths, posteriors))
    total = (emission(x, lengths) * posteriors).sum()
    for gradient in torch.autograd.grad(total, list(emission.parameters())):
        assert (gradient.abs() < 1e-5).all()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "vector_ar_all"])
def test_a_state_with_no_data_keeps_its_parameters(kind):
    emission, x, lengths, posteriors = problem(kind, lengths=(50,))
    before = copy.deepcopy(emission)
    posteriors[..., 2] = 0
    emission.update(emission.statistics(x, lengths, posteriors))
    for new, old in zip(emission.parameters(), before.parameters(), strict=True):
        assert torch.equal(new[2:], old[2:])
    assert not torch.equal(emission.means[0], before.means[0])


def test_splitting_halves_the_heaviest_and_survives_a_checkpoint():
    emission = GaussianMixture(2, 3)
    emission.start_from(torch.ones(2, 3), torch.ones(2, 3), torch.tensor([8.0, 8.0]))
    emission.split(torch.tensor([3, 1]))
    assert emission.occupancy.tolist() == [[2, 4, 2], [8, 0, 0]]
    torch.testing.assert_close(emission.weight_logits.exp(), emission.occupancy / 8)
    torch.testing.assert_close(emission.expected(), torch.ones(2, 3))
    assert len(emission.means[0].unique(dim=0)) == 3
    rebuilt = build(describe(emission))
    rebuilt.load_state_dict(emission.state_dict())
    assert torch.equal(rebuilt.means, emission.means)


@pytest.mark.parametrize("sharing", ["component", "state", "all"])
def test_zero_coefficients_give_the_mixtures_scores(sharing):
    mixture, x, lengths, _ = problem("diag")
    emission = Autoregressive.from_gaussian(mixture, (1, 4), sharing, 0.0)
    assert torch.equal(emission(x, lengths), mixture(x, lengths))


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("kind", [Autoregressive, VectorAutoregressive])
def test_the_ridge_is_measured_in_frames_at_any_feature_scale(kind, scale):
    x = scale * torch.from_numpy(np.random.default_rng(0).normal(size=(1, 100, 1)).cumsum(1))
    slope = np.polyfit(np.append(x.mean(), x[0, :-1, 0]), x[0, :, 0], 1)[0]
    emission = kind(1, 1, ridge=300.0).double()
    emission.start_flat(x.mean((0, 1)), x.var((0, 1)))
    for _ in range(2):
        emission.update(emission.statistics(x, torch.tensor([100]), torch.ones_like(x)))
        assert emission.coefficients.item() == pytest.approx(slope * 100 / 400)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_a_frame_with_missing_values_gets_its_marginal_density(kind):
    emission, x, lengths, _ = problem(kind, n_features=3, lengths=(4,))
    x[0, 0, 1] = x[0, 1, :2] = x[0, 2] = torch.nan
    expected = [logsumexp(weighted_components(emission, x[0], t), 1) for t in range(4)]
    np.testing.assert_allclose(WithGaps(emission)(x, lengths)[0].detach(), expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["ar_state", "vector_ar"])
def test_a_value_whose_lags_are_missing_is_not_scored(kind):
    emission, x, lengths, _ = problem(kind, lengths=(2,))
    x[0, 0, 1] = torch.nan
    usable = x[0].nan_to_num()
    usable[1, 1 if kind == "ar_state" else slice(None)] = torch.nan
    expected = logsumexp(weighted_components(emission, usable, 1), 1)
    np.testing.assert_allclose(WithGaps(emission)(x, lengths)[0, 1].detach(), expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["diag", "full", "spherical", "ar_state", "vector_ar"])
def test_em_over_gaps_maximises_the_marginal_likelihood(kind):
    emission, x, lengths, _ = problem(kind, n_columns=1, n_features=3, lengths=(60,))
    x[..., 1] += x[..., 0]
    step = 3 if emission.lags else 1  # a missing value also removes the frames that it predicts
    x[0, :: 3 * step, 1] = x[0, :: 5 * step, 2] = torch.nan
    gappy = WithGaps(emission)
    for _ in range(40 * step):
        gappy.update(gappy.statistics(x, lengths, torch.ones(1, 60, 1).double()))
    for gradient in torch.autograd.grad(gappy(x, lengths).sum(), list(emission.parameters())):
        assert (gradient.abs() < 1e-4).all()


@pytest.mark.parametrize("kind", KINDS)
def test_scores_stay_on_the_models_device(kind):
    emission, x, lengths, _ = problem(kind)
    assert emission.to("meta")(x.to("meta"), lengths).is_meta


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_priors_pull_components_toward_their_state(covariance):
    """The clusters are far apart, so each frame belongs to one component."""
    rng, sizes = np.random.default_rng(0), np.array([30, 10])
    clusters = [
        rng.normal(place, 1 + place / 50, (n, 2)) for place, n in zip((0, 100), sizes, strict=True)
    ]
    emission = GaussianMixture(1, 2, 2, covariance, 1e-9, mean_prior=5, variance_prior=20).double()
    emission.means.data[0, 1] = 100
    x = torch.from_numpy(np.concatenate(clusters))[None]
    emission.update(emission.statistics(x, torch.tensor([40]), torch.ones(1, 40, 1).double()))
    spreads = [np.cov(own.T, bias=True) for own in clusters]
    pooled = np.average(spreads, 0, sizes)
    for m, (own, spread, n) in enumerate(zip(clusters, spreads, sizes, strict=True)):
        mean = (own.sum(0) + 5 * x[0].mean(0).numpy()) / (n + 5)
        blend = (n * spread + 20 * pooled) / (n + 20) * (1 if covariance == "full" else np.eye(2))
        np.testing.assert_allclose(emission.means[0, m].detach(), mean)
        np.testing.assert_allclose(emission.covariances[0, m].detach(), blend, atol=1e-9)

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from seqmodels import HMM, MPC, SequenceClassifier, best_path, log_likelihood
from seqmodels.base.errors import SeqmodelsError
from seqmodels.models.mpc.arrays import decay_graph, stay_or_leave


def hmm_on_a_circle():
    angles = np.array([0.3, 1.5, 2.7])
    return HMM(3).set(
        start=[1.0, 0, 0],
        transition_matrix=0.001 + 0.997 * np.eye(3),
        means=np.stack([np.cos(angles), np.sin(angles)], 1),
        variances=np.full((3, 2), 1.0),
    )


def arc(angles):
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def noisy_curves(seed, turn=1.0):
    rng = np.random.default_rng(seed)
    return [
        arc(turn * np.linspace(0, 3, n)) + 0.1 * rng.normal(size=(n, 2))
        for n in rng.integers(20, 40, 8)
    ]


@pytest.mark.parametrize("tangents", ["spacetime", "space"])
@pytest.mark.parametrize("prior_frames", [0, 100])
def test_re_estimation_never_lowers_the_likelihood_and_keeps_unit_determinants(
    tangents, prior_frames
):
    model = MPC.from_hmm(hmm_on_a_circle(), tangents)
    model.emission.prior_frames = prior_frames
    history = np.array(model.fit(noisy_curves(0), max_iter=8, tol=-np.inf).report.history)
    assert (np.diff(history) >= -1e-9).all() and history[-1] > history[0] + 1
    torch.testing.assert_close(model.metrics.det(), torch.ones(3).double())


def test_one_update_is_the_papers_equation_7():
    hmm, (x, *_) = hmm_on_a_circle(), noisy_curves(1)
    model = MPC.from_hmm(hmm).fit(x, max_iter=0)
    model.emission.prior_frames, states = 0, model.viterbi(x).numpy()
    model.fit(x, max_iter=1)
    edged = np.pad(x, ((1, 1), (0, 0)), "edge")
    z = np.c_[(edged[2:] - edged[:-2]) / 2 / model.units.numpy(), np.ones(len(x))]
    densities = np.exp(-((x[:, None] - hmm.means.numpy()) ** 2).sum(2) / 2)
    phi = -np.log(densities / densities.sum(1, keepdims=True))
    for state, metric in enumerate(model.metrics):
        scatter = (z.T * (states == state) * phi[:, state] / np.linalg.norm(z, axis=1)) @ z
        np.testing.assert_allclose(metric, scatter / np.linalg.det(scatter) ** (1 / 3), atol=1e-8)


def test_with_a_time_only_metric_the_path_is_that_of_the_hmms_emissions():
    hmm, x = hmm_on_a_circle(), torch.tensor(np.random.default_rng(0).normal(size=(200, 2)))
    model, lengths = MPC.from_hmm(hmm, "time"), torch.tensor([200])
    problem = hmm.emission(x[None], lengths), lengths, model._entries().flatten()
    expected = best_path(model._graph(), *problem).columns[0]
    assert model.viterbi(x).tolist() == expected.tolist() and len(set(expected.tolist())) == 3


@pytest.mark.parametrize("n_frames", [5, 50, 2000])
def test_forward_probabilities_sum_to_one_at_any_frame_rate(n_frames):
    model, x = MPC.from_hmm(hmm_on_a_circle()), arc(np.linspace(0, 3, n_frames))
    scores = stay_or_leave(model.arc_lengths(x, step=5 / n_frames))[None]
    jumps = np.where(np.eye(3), -np.inf, np.log(0.5))
    total = log_likelihood(decay_graph(np.log([0.2, 0.3, 0.5]), jumps), scores, [n_frames])
    assert total.item() == pytest.approx(0, abs=1e-9)


def test_forward_probabilities_solve_the_papers_differential_equation():
    hmm = hmm_on_a_circle()

    def change(angle, p):  # at unit speed, so that the arc length's rate is Phi
        densities = np.exp(-((arc([angle]) - hmm.means.numpy()) ** 2).sum(1) / 2)
        decaying = -np.log(densities / densities.sum()) * p
        return (decaying.sum() - decaying) / 2 - decaying

    expected = solve_ivp(change, (0, 3), [1.0, 0, 0], rtol=1e-8).y[:, -1]
    found = MPC.from_hmm(hmm, "space").filter(arc(np.linspace(0, 3, 3000)))
    np.testing.assert_allclose(found[-1], expected, atol=1e-3)


def test_spatial_segmentation_survives_a_time_warp_that_changes_the_hmms():
    hmm, times = hmm_on_a_circle(), np.linspace(0, 1, 300)
    model = MPC.from_hmm(hmm, "space")
    model.emission.log_rates.data.fill_(np.log(1.5))
    model.units.fill_(0.1)
    # The time warp is fast in the middle of the curve, and slow at its ends.
    steady, warped = 3 * times, 1.5 + 1.5 * np.tanh(60 * (times - 0.5)) * (0.5 + abs(times - 0.5))

    def boundaries(segmenter, angles):
        changes = np.flatnonzero(np.diff(segmenter.viterbi(arc(angles))))
        return (angles[changes] + angles[changes + 1]) / 2

    assert len(boundaries(hmm, steady)) == len(boundaries(model, steady)) == 2
    np.testing.assert_allclose(boundaries(model, warped), boundaries(model, steady), atol=0.05)
    assert len(boundaries(hmm, warped)) == 1


def test_gradients_are_exact_and_finite_where_the_curve_stands_still():
    model = MPC.from_hmm(hmm_on_a_circle(), "space")
    moving = torch.tensor(noisy_curves(2)[0], requires_grad=True)
    assert torch.autograd.gradcheck(model.log_prob, moving, fast_mode=True)
    still = torch.ones(5, 2, dtype=torch.float64, requires_grad=True)
    model.log_prob(still).backward()
    assert all(v.grad.isfinite().all() for v in (still, model.emission.factors, model.jump_logits))


def test_the_model_tolerates_rescaled_and_constant_features():
    curves = [np.c_[x, np.ones(len(x))].astype(np.float32) for x in noisy_curves(3)]
    plain, tiny = ([x * scale for x in curves] for scale in (1, np.float32(1e-6)))
    first, second = (MPC(3).fit(x, max_iter=40, tol=-np.inf) for x in (plain, tiny))
    assert first.emission.factors.isfinite().all()
    assert torch.cat(first.viterbi(plain)).tolist() == torch.cat(second.viterbi(tiny)).tolist()


def test_a_batch_and_a_saved_copy_give_each_sequences_own_result(tmp_path):
    curves = noisy_curves(4)
    model = MPC(3).prepare(curves).fit(curves)
    model.save(tmp_path / "mpc.pt")
    alone = torch.stack([model.log_prob(x) for x in curves])
    torch.testing.assert_close(MPC.load(tmp_path / "mpc.pt").log_prob(curves), alone)


def test_a_classifier_of_mpcs_separates_classes():
    X, new = (noisy_curves(seed) + noisy_curves(seed + 1, -1.0) for seed in (0, 2))
    y = [0] * 8 + [1] * 8
    assert SequenceClassifier(MPC(3)).fit(X, y).score(new, y) == 1


def test_an_unfitted_model_raises_an_error():
    with pytest.raises(SeqmodelsError, match="call fit"):
        MPC(2).viterbi([1.0, 2.0])

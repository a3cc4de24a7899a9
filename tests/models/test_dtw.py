import itertools
import pickle

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels import DTW, dtw, dtw_matrix, dtw_path, soft_dtw, soft_dtw_divergence
from seqmodels.base.errors import SeqmodelsError
from seqmodels.models.dtw.arrays import medoids
from seqmodels.ops.dtw import DISTANCES, Warping
from tests.runs import run


def warped(shape, rng, noise=0.05):
    times = np.linspace(0, 1, rng.integers(25, 40)) ** rng.uniform(0.7, 1.4)
    return shape(times) + noise * rng.normal(size=len(times))


def wave(times):
    return np.sin(6 * times)


def test_the_cost_does_not_depend_on_the_input_format():
    x, y = np.array([0, 1, 3, 2]), np.array([0, 2, 3])
    assert dtw(x, y) == 2 and dtw(x, y).ndim == 0
    assert dtw(x.tolist(), torch.tensor(y)[:, None].float()) == 2
    assert dtw(x[::-1], y[::-1]) == 2
    assert dtw([x, y], y).tolist() == dtw(y, [x, y]).tolist() == [2, 0]
    padded = np.array([x, [*y, np.nan]])
    assert dtw(padded, y, x_lengths=[4, 3]).tolist() == [2, 0]
    assert dtw_matrix([x, y]).tolist() == [[0, 2], [2, 0]]
    assert dtw_path(x, [0, 3, 2]).tolist() == [[0, 0], [1, 0], [2, 1], [3, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dtw(np.ones(10), np.ones(100), steps="asymmetric"), "at most 19 frames"),
        (lambda: dtw(np.ones((5, 2)), np.ones((5, 3))), r"\[frames, 2\], got \[5, 3\]"),
        (lambda: dtw([np.ones(3)] * 2, [np.ones(3)] * 3), "the 2 in x, got 3"),
        (lambda: dtw(np.ones(20_000), np.ones(20_000)), "20000 times 20000"),
        (lambda: soft_dtw([1.0], [1.0], gamma=-1), "gamma"),
        (lambda: DTW().log_prob([1.0]), "call fit"),
    ],
)
def test_invalid_input_raises_an_error_that_names_the_cause(call, message):
    with pytest.raises(SeqmodelsError, match=message):
        call()


@pytest.mark.parametrize("distance", DISTANCES)
def test_the_divergence_is_zero_from_itself_and_positive_elsewhere(distance):
    rng = np.random.default_rng(0)
    x, y = ([rng.normal(size=(n, 2)) for n in rng.integers(1, 15, 30)] for _ in range(2))
    assert not soft_dtw_divergence(x, x, distance=distance).any()
    assert (soft_dtw_divergence(x, y, distance=distance) > 0).all()
    assert soft_dtw(x, x, distance=distance).min() < 0


def test_the_divergence_passes_gradcheck_and_soft_dtw_tends_to_dtw():
    torch.manual_seed(0)
    x, y = (torch.randn(n, 2, dtype=torch.float64, requires_grad=True) for n in (4, 6))
    assert torch.autograd.gradcheck(soft_dtw_divergence, (x, y))
    torch.testing.assert_close(soft_dtw(x, y, gamma=1e-7), dtw(x, y, distance="squared"))


def test_medoids_are_the_best_pair_by_enumeration():
    rng = np.random.default_rng(0)
    examples = [warped(shape, rng) for shape in [wave] * 5 + [np.square] * 4]
    sizes = torch.tensor([len(one) for one in examples])
    costs = dtw_matrix(examples) / (sizes + sizes[:, None])
    best = min(itertools.combinations(range(9), 2), key=lambda pair: costs[:, pair].amin(1).sum())
    assert medoids([torch.tensor(one)[:, None] for one in examples], 2, Warping()) == list(best)


def test_an_average_fits_new_examples_better_than_a_medoid():
    rng = np.random.default_rng(0)
    seen, new = ([warped(wave, rng, 0.3) for _ in range(30)] for _ in range(2))
    medoid, average = (
        DTW(kind, distance="squared").fit(seen).log_prob(new).mean()
        for kind in ("medoids", "averages")
    )
    assert average > medoid


def test_the_score_is_that_of_the_nearest_template_and_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    seen, new = [warped(wave, rng) for _ in range(40)], warped(np.square, rng)
    model = DTW().fit(seen)
    expected = max(-dtw(new, one, steps="symmetric2") / (len(new) + len(one)) for one in seen)
    model.save(tmp_path / "dtw.pt")
    for copy in (model, DTW.load(tmp_path / "dtw.pt"), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(copy.log_prob(new), expected)
    frames = torch.tensor(new, requires_grad=True)
    assert torch.autograd.gradcheck(model.log_prob, frames, fast_mode=True)


def test_a_recogniser_can_warp_square_roots_of_hmm_posteriors(tmp_path):
    metrics = run(tmp_path, "model=dtw", "model.frames=posteriors", "test.alone=false")
    model = seqmodels.load(metrics["checkpoint"]).model
    frames, _ = model.encode(torch.randn(1, 7, model.front_end.n_features), torch.tensor([7]))
    torch.testing.assert_close(frames.square().sum(2), torch.ones(1, 7))
    assert metrics["test"]["wer"] <= 10 and model.emission.frames.min() >= 0

import itertools
import math
import os

import numpy as np
import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.backends import use_backend
from seqmodels.ops.dtw import DISTANCES, STEPS, Warping, all_pairs, warp_cost, warp_paths

SETTINGS = [
    Warping(distance, steps, penalty, band)
    for distance, (steps, (penalty, band)) in zip(
        itertools.cycle(DISTANCES),
        itertools.product(STEPS, [(0.0, None), (0.7, 1), (0.2, 0)]),
        strict=False,
    )
]


@pytest.fixture(params=["cpu", "tensor", *["triton"] * (os.environ.get("TRITON_INTERPRET") == "1")])
def backend(request):
    with use_backend(request.param):
        yield


def sequences(lengths, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(n, 3, generator=generator, dtype=torch.float64) for n in lengths]


def every_path(x, y, warping):
    """(cost, cells) of each path, by enumeration."""
    from scipy.spatial.distance import cdist

    metric = {"squared": "sqeuclidean", "manhattan": "cityblock"}
    costs = cdist(x, y, metric.get(warping.distance, warping.distance))
    steps, n, m = STEPS[warping.steps], len(x) - 1, len(y) - 1
    band = math.inf if warping.band is None else max(warping.band, 0.5) * max(n, m)

    def extend(total, cells):
        i, j = cells[-1]
        if (i, j) == (n, m):
            yield total, cells
        for a, b, weight in steps:
            if i + a <= n and j + b <= m and abs((i + a) * m - (j + b) * n) <= band:
                cost = weight * costs[i + a, j + b] + warping.penalty * (a != b)
                yield from extend(total + cost, [*cells, [i + a, j + b]])

    return list(extend(steps[0][2] * costs[0, 0], [[0, 0]]))


@pytest.mark.parametrize("warping", SETTINGS)
def test_costs_paths_and_soft_costs_match_enumeration(backend, warping):
    x, y = sequences([1, 5, 2, 6, 1, 4]), sequences([1, 5, 6, 3, 4, 1], 1)
    hard, soft = warp_cost(x, y, warping), warp_cost(x, y, warping, 0.5)
    for pair, path in enumerate(warp_paths(x, y, warping)):
        paths = every_path(x[pair], y[pair], warping) or [(math.inf, [])]
        totals = torch.tensor([total for total, _ in paths], dtype=torch.float64)
        assert hard[pair] == pytest.approx(totals.min())
        assert path.tolist() == min(paths)[1]
        assert soft[pair] == pytest.approx(-0.5 * (-totals / 0.5).logsumexp(0))


@pytest.mark.parametrize("warping", SETTINGS)
def test_all_pairs_equal_the_pairs_one_by_one(warping):
    x = sequences(np.random.default_rng(0).integers(1, 20, 37))
    expected = torch.stack([warp_cost([one] * len(x), x, warping) for one in x])
    torch.testing.assert_close(all_pairs(x, None, warping), expected)
    torch.testing.assert_close(all_pairs(x[:5], x, warping), expected[:5])
    with use_backend("tensor"):
        torch.testing.assert_close(all_pairs(x[:2], x, warping), expected[:2])


@pytest.mark.parametrize("steps", STEPS)
def test_pruning_drops_just_the_costs_far_above_the_best(steps):
    y = [one * (1 + n / 4) for n, one in enumerate(sequences(np.arange(100) // 8 + 4))]
    x, warping = sequences([5, 9, 12], 1), Warping(steps=steps)
    full = all_pairs(x, y, warping)
    expected = full.masked_fill(full > 1.5 * full.amin(1, keepdim=True), math.inf)
    torch.testing.assert_close(all_pairs(x, y, warping, prune=1.5), expected)


def test_distances_and_paths_agree_with_dtaidistance_and_tslearn():
    dtaidistance = pytest.importorskip("dtaidistance.dtw_ndim")
    tslearn = pytest.importorskip("tslearn.metrics")
    x, y = sequences([30, 17, 25]), sequences([30, 40, 9], 1)
    squared = Warping("squared")
    for a, b, cost, path in zip(
        x, y, warp_cost(x, y, squared), warp_paths(x, y, squared), strict=True
    ):
        their_path, distance = tslearn.dtw_path(a, b, be="pytorch")  # nothing to compile
        assert cost.sqrt().item() == pytest.approx(float(distance))
        assert cost.sqrt() == pytest.approx(dtaidistance.distance(a.numpy(), b.numpy()))
        assert list(map(tuple, path.tolist())) == their_path
        assert their_path == dtaidistance.warping_path(a.numpy(), b.numpy())
    # dtaidistance counts the diagonal in its window, and squares its penalty.
    theirs = dtaidistance.distance(x[0].numpy(), y[0].numpy(), window=3, penalty=1.5)
    ours = warp_cost(x[:1], y[:1], Warping("squared", penalty=1.5**2, band=2))
    assert ours.sqrt() == pytest.approx(theirs)


@pytest.mark.parametrize("gamma", [0.0, 0.3])
@pytest.mark.parametrize("warping", SETTINGS[1::3])
def test_the_gradient_passes_gradcheck(backend, warping, gamma):
    frames = [one.requires_grad_() for one in sequences([4, 3, 3, 5])]
    assert torch.autograd.gradcheck(
        lambda *f: warp_cost(f[:2], f[2:], warping, gamma), frames, fast_mode=True
    )


def test_a_pair_with_no_path_leaves_the_gradient_finite(backend):
    x, y = [one.requires_grad_() for one in sequences([2, 4])], sequences([9, 4], 1)
    costs = warp_cost(x, y, Warping(steps="asymmetric"), 0.1)
    costs.sum().backward()
    assert costs[0] == math.inf and not x[0].grad.any()
    assert x[1].grad.isfinite().all() and x[1].grad.any()


@pytest.mark.parametrize("band", [0, 5])
def test_a_band_follows_the_diagonal_of_very_unequal_lengths(backend, band):
    (path,) = warp_paths(sequences([10]), sequences([100]), Warping(band=band))
    assert path[0].tolist() == [0, 0] and path[-1].tolist() == [9, 99]
    assert (path[:, 0] - path[:, 1] / 11).abs().max() <= max(band, 0.5)


def test_float32_far_from_the_origin_keeps_its_distances():
    x = [(one * 8).round() for one in sequences([12, 15, 9])]
    far = all_pairs([(one + 1e6).float() for one in x])
    torch.testing.assert_close(far, all_pairs(x).float())


@pytest.mark.parametrize("setting", [{"distance": "l3"}, {"steps": "up"}, {"band": -1}])
def test_the_error_for_a_bad_setting_names_it(setting):
    with pytest.raises(SeqmodelsError, match=next(iter(setting))):
        Warping(**setting)

"""The rules that choose decoding weights, on error surfaces whose minimum is known."""

import numpy as np
import pytest

from seqmodels.decoding.search.weights import Weights
from seqmodels.recogniser.tuning import search_lines, search_surface

START = Weights(lm_weight=20.0, penalty=1.0, beam=14.0)


def valley(lm_weight, penalty, noise=0.0, seed=0):
    """Return a count of errors like a real one: tilted, and steeper for a low penalty."""
    random = np.random.default_rng(seed)

    def count_errors(settings):
        x = np.log([s.lm_weight / lm_weight for s in settings])
        y = np.array([s.penalty - penalty for s in settings]) + 1.5 * x
        rise = 700 * x**2 + 600 * (np.exp(-0.3 * y) + 0.3 * y - 1)
        return (950 + rise + noise * random.standard_normal(len(x))).round()

    return count_errors


@pytest.mark.parametrize("best", [(20, 1), (18.6, 0.4), (27, 1.7), (9, -1.3), (44, 4.2)])
def test_the_minimum_is_found_between_grid_points_and_beyond_the_grid(best):
    found = search_surface(START, valley(*best))
    assert found.lm_weight == pytest.approx(best[0], rel=0.03)
    assert found.penalty == pytest.approx(best[1], abs=0.2)
    assert found.beam == START.beam


def test_the_fitted_minimum_loses_less_to_noise_than_the_best_grid_point():
    exact, fitted, plain = valley(18.6, 0.4), [], []
    for seed in range(20):
        noisy = valley(18.6, 0.4, 10, seed)

        def count_errors(settings, noisy=noisy):
            errors = noisy(settings)
            plain.append(settings[errors.argmin()])
            return errors

        fitted.append(search_surface(START, count_errors))
    assert exact(fitted).mean() - 950 < (exact(plain).mean() - 950) / 3


def test_each_lattice_is_generated_at_the_centre_of_its_grid():
    def count_errors(settings):
        assert settings[0].lm_weight == np.median([s.lm_weight for s in settings])
        assert settings[0].penalty == np.median([s.penalty for s in settings])
        return valley(9, -1.3)(settings)

    search_surface(START, count_errors)


@pytest.mark.parametrize(("search", "start"), [(search_surface, START), (search_lines, Weights())])
def test_weights_stay_if_the_errors_do_not_depend_on_them(search, start):
    assert search(start, lambda settings: np.full(len(settings), 7)) == start


def test_line_searches_follow_a_distant_minimum():
    found = search_lines(Weights(), valley(65, 0))
    assert found.lm_weight == pytest.approx(12 * 1.4**5) and found.penalty == 0

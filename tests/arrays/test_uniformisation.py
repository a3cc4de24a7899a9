"""Transition probabilities by uniformisation, against the matrix exponential."""

import math

import pytest
import torch

from seqmodels.arrays.chains.interval_factors import N_KINDS, log_factors
from seqmodels.arrays.chains.uniformisation import MAX_JUMPS, transition_matrices

RATES = {
    "absorbing": [[0, 0.3, 0.1], [0.2, 0, 0.5], [0, 0, 0]],
    "repeated eigenvalues": [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]],
    "defective": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "complex eigenvalues": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    "stiff": [[0, 1, 0], [1e-6, 0, 1e-7], [0, 1e-3, 0]],
    "no jumps": [[0, 0, 0]] * 3,
}


def intensities(name):
    rates = torch.tensor(RATES[name], dtype=torch.float64)
    return (rates - rates.sum(1).diag()).requires_grad_()


@pytest.mark.parametrize("longest", [1e-3, 1, 10, MAX_JUMPS, 10 * MAX_JUMPS])
@pytest.mark.parametrize("name", RATES)
def test_values_and_gradients_equal_those_of_the_matrix_exponential(name, longest):
    q, times = intensities(name), longest * torch.tensor([0, 1e-4, 0.1, 0.5, 1]).double()
    found, expected = transition_matrices(q, times), torch.matrix_exp(q * times[:, None, None])
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
    weights = torch.rand(found.shape, generator=torch.Generator().manual_seed(0)).double()
    slopes = [torch.autograd.grad(probs, q, weights)[0] for probs in (found, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-9, atol=1e-12)
    single = transition_matrices(q.float(), times.float())
    torch.testing.assert_close(single, expected.float(), rtol=0, atol=1e-4)


def test_tiny_probabilities_are_accurate():
    n, times = 30, torch.logspace(-3, 0, 40, dtype=torch.float64)
    births = torch.ones(n - 1, dtype=torch.float64).diag(1)
    found = transition_matrices(births - births.sum(1).diag(), times)[:, 0, -2]
    poisson = (-times).exp() * times ** (n - 2) / float(math.factorial(n - 2))
    torch.testing.assert_close(found, poisson, rtol=1e-12, atol=0)


def test_a_shared_matrix_gives_the_factors_of_one_for_each_frame():
    q, times = intensities("absorbing"), torch.tensor([2, 0, 0.5, 2, 7]).double()
    inputs = torch.cartesian_prod(times, torch.arange(N_KINDS).double()).view(5, N_KINDS, 2)
    each = log_factors(q.expand(5, N_KINDS, 3, 3), inputs, (2,))
    torch.testing.assert_close(log_factors(q, inputs, (2,)), each, rtol=0, atol=1e-12)


def test_the_log_of_a_tiny_probability_has_an_accurate_gradient():
    rate = torch.tensor(300.0, dtype=torch.float64, requires_grad=True)
    q = rate * torch.tensor([[-1.0, 1.0], [0.0, 0.0]]).double()
    survival = transition_matrices(q, torch.tensor([1.0, 2.0]).double())[:, 0, 0].log()
    torch.testing.assert_close(survival, torch.tensor([-300.0, -600.0]).double())
    assert torch.autograd.grad(survival.sum(), rate)[0].item() == pytest.approx(-3)

import pytest
import torch

from seqmodels.base.devices import full_precision
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.ops.backends import use_backend


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_autocast_does_not_change_gaussian_scores_on_the_tensor_back_end(covariance):
    emission, x = GaussianMixture(70, 3, covariance=covariance), torch.randn(1, 9, 3) * 9
    with use_backend("tensor"), torch.no_grad():
        expected = emission(x, torch.tensor([9]))
        with torch.autocast("cpu", torch.bfloat16):
            assert emission(x, torch.tensor([9])).equal(expected)


@pytest.mark.parametrize("switch", ["old", "new"])
def test_full_precision_disables_tf32_and_restores_it(switch):
    matmul = torch.backends.cuda.matmul
    try:
        if switch == "old":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with full_precision(torch.device("cuda")):
            assert matmul.fp32_precision == "ieee" and not matmul.allow_tf32
        assert matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")

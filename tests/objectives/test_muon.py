import pytest
import torch

from seqmodels.objectives.muon import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(20, 50), (50, 20), (32, 32)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_out_their_values(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(3, *shape), full_matrices=False)
    found = orthogonalised(7 * left * torch.logspace(0, -2, min(shape)) @ right)
    inner = left.mT @ found @ right.mT
    values = inner.diagonal(dim1=1, dim2=2)
    assert values.min() > 0.65 and values.max() < 1.25
    torch.testing.assert_close(inner, values.diag_embed(), atol=5e-3, rtol=0)


def test_its_steps_are_those_of_torchs_muon_and_adamw():
    torch.manual_seed(0)
    start = [torch.randn(24, 40), torch.randn(24, 40), torch.randn(7)]
    ours, theirs = ([torch.nn.Parameter(x.clone()) for x in start] for _ in range(2))
    optimizers = [
        Muon([{"params": ours[:2], "orthogonal": True}, {"params": ours[2:]}], 0.01, 0.3),
        torch.optim.Muon(theirs[:2], 0.01, 0.3, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(theirs[2:], 0.01, (0.9, 0.98), weight_decay=0.3),
    ]
    for _ in range(4):
        for one, other in zip(ours, theirs, strict=True):
            one.grad = torch.randn_like(one)
            other.grad = one.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for one, other, before in zip(ours, theirs, start, strict=True):
        assert (one - other).norm() < 0.03 * (other - before).norm()  # theirs rounds to bfloat16

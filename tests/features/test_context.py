import pytest
import torch
from torchaudio.functional import compute_deltas

from seqmodels.features.context import add_deltas, splice


def frames(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_deltas_agree_with_torchaudio():
    x = frames(1, 20, 3)
    first = compute_deltas(x.mT)
    found = add_deltas(x, torch.tensor([20]))
    torch.testing.assert_close(found[..., :6], torch.cat([x, first.mT], 2))
    # At the ends we repeat the features, as Kaldi does, and torchaudio repeats the deltas.
    torch.testing.assert_close(found[:, 2:-2, 6:], compute_deltas(first).mT[:, 2:-2])


def test_splicing_puts_the_earliest_frame_first_and_repeats_the_ends():
    x = torch.tensor([[[1, 10], [2, 20], [3, 30]]])
    expected = [[1, 10, 1, 10, 2, 20], [1, 10, 2, 20, 3, 30], [2, 20, 3, 30, 3, 30]]
    assert splice(x, torch.tensor([3]), 1)[0].tolist() == expected


@pytest.mark.parametrize("function", [add_deltas, splice])
@pytest.mark.parametrize("size", [0, 1, 3])
def test_padding_is_never_read(function, size):
    x, lengths = frames(3, 9, 2), torch.tensor([9, 1, 4])
    x[torch.arange(9) >= lengths[:, None]] = torch.nan
    batch = function(x, lengths, size)
    assert batch.isfinite().all()
    for row, length in enumerate(lengths):
        alone = function(x[row, None, :length], length[None], size)
        torch.testing.assert_close(batch[row, :length], alone[0])


@pytest.mark.parametrize("function", [add_deltas, splice])
def test_gradients_pass(function):
    x = frames(2, 5, 2).requires_grad_()
    assert torch.autograd.gradcheck(function, (x, torch.tensor([5, 3]), 2))

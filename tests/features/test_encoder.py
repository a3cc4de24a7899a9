import pytest
import torch
from torch import nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.encoder import Encoder


class Averaging(nn.Module):
    """The mean of each window, so that a ramp's values become the windows' middles."""

    def __init__(self, n_inputs, size, stride, padding=0, repeats=1, miscount=0):
        super().__init__()
        self.window, self.repeats, self.miscount = (size, stride, padding), repeats, miscount

    def forward(self, x, lengths):
        size, stride, padding = self.window
        y = nn.functional.avg_pool1d(x.mT, *self.window).mT.repeat_interleave(self.repeats, 1)
        return y, ((lengths + 2 * padding - size) // stride + 1) * self.repeats + self.miscount


class Summarising(nn.Module):
    def __init__(self, n_inputs):
        super().__init__()

    def forward(self, x, lengths):
        return x, lengths.float().sqrt().long()


def measured(name, **settings):
    return Encoder.measured({"_target_": f"{__name__}.{name}", **settings}, 1)


@pytest.mark.parametrize(
    ("size", "stride", "padding"),
    [(1, 1, 0), (3, 3, 0), (9, 3, 0), (5, 3, 2), (4, 2, 1), (40, 16, 0)],
)
def test_the_inferred_timing_centres_each_frame_on_its_window(size, stride, padding):
    encoder = measured("Averaging", size=size, stride=stride, padding=padding)
    middles, lengths = encoder(torch.arange(0.5, 200)[None, :, None], torch.tensor([200]))
    expected = encoder.delay + (torch.arange(middles.shape[1]) + 0.5) * encoder.stride
    torch.testing.assert_close(middles[0, 1:-1, 0], expected[1:-1])
    assert lengths.tolist() == [encoder.n_frames(200)] == [middles.shape[1]]


def test_an_encoder_may_raise_the_frame_rate():
    encoder = measured("Averaging", size=1, stride=1, repeats=2)
    assert (encoder.stride, encoder.n_frames(30)) == (0.5, 60)


def test_padding_is_not_read_and_a_clip_shorter_than_the_window_has_no_frames():
    encoder = measured("Averaging", size=5, stride=3, padding=2)
    x = torch.randn(2, 20, 1)
    x[1, 10:] = torch.nan
    together, alone = encoder(x, torch.tensor([20, 10])), encoder(x[1:, :10], torch.tensor([10]))
    torch.testing.assert_close(together[0][1, :4], alone[0][0])
    assert measured("Averaging", size=9, stride=3)(x[:1, :2], torch.tensor([2]))[1].tolist() == [0]


def test_wrong_lengths_or_an_irregular_frame_rate_are_rejected():
    with pytest.raises(
        SeqmodelsError, match="turns 143 frames into 47, but gives their length as 48"
    ):
        measured("Averaging", size=3, stride=3, miscount=1)
    with pytest.raises(SeqmodelsError, match="no steady frame rate"):
        measured("Summarising")

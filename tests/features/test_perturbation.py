import numpy as np
import pytest
import torch

from seqmodels.features.conditions import Condition
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.mfcc import MFCC
from seqmodels.features.perturbation import Perturbation

NOTHING = {"warp": 0, "volume": 0, "colour": 0, "noisy": 0, "band_masks": 0, "hidden": 0}
BANK = FrontEnd(FilterBank(8000), streams=["static"])


def changed(x, speed=1.0, front_end=BANK, seed=0, **settings):
    lengths, random = torch.full((len(x),), x.shape[1]), np.random.default_rng(seed)
    return Perturbation(**NOTHING | settings)(x, lengths, front_end, speed, random)


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def test_zero_settings_leave_the_features_unchanged():
    x = normal(2, 50, 40)
    torch.testing.assert_close(changed(x), (x, torch.tensor([50, 50])))


@pytest.mark.parametrize("speed", [0.9, 1.1])
def test_a_change_of_speed_is_like_that_of_the_samples(speed):
    times = np.arange(8000) / 8000
    noise = np.random.default_rng(0).normal(0, 0.03, 8000)
    samples = np.sin(2 * np.pi * np.where(times < 0.5, 900, 2300) * times) + noise
    before, after = (
        torch.from_numpy(BANK.analysis(own).values)
        for own in (samples, Condition(speed=speed).apply(samples, 8000))
    )
    (found,), (length,) = changed(before[None], speed)
    assert length == len(after)
    missed = (found[:length].argmax(1) - after.argmax(1)).abs().float()
    assert missed.mean() < 0.6 < (before[10].argmax() - after[10].argmax()).abs()


def test_volume_moves_every_band_of_a_clip_by_the_same_decibels():
    decibels = changed(torch.zeros(200, 3, 40), volume=6.0)[0] * 10 / np.log(10)
    assert decibels.std((1, 2)).max() < 1e-5 and 5.5 < decibels.abs().max() <= 6


def test_noise_fills_the_pauses_and_leaves_the_loud_frames_in_order():
    x = torch.linspace(-12, 6, 400)[None, :, None].expand(6, -1, 40)
    y = changed(x, noisy=1.0, snr=(20, 20))[0]
    torch.testing.assert_close((y.mean(1), y.std(1)), (x.mean(1), x.std(1)), atol=0.01, rtol=0.01)
    assert (y[:, -50:].diff(dim=1) > 0).float().mean() > 0.9
    assert (y[:, :50].diff(dim=1) > 0).float().mean() < 0.6


def test_masks_cover_about_the_requested_fractions():
    y = changed(torch.ones(100, 600, 40), band_masks=1, band_width=0.2, hidden=0.1)[0]
    assert (y.amax(1) == 0).float().mean() == pytest.approx(0.1, abs=0.02)
    assert (y.amax(2) == 0).float().mean() == pytest.approx(0.1, abs=0.015)


def test_affine_gives_each_clip_one_transform_of_the_requested_size():
    x = normal(30, 60, 16)
    inputs = torch.nn.functional.pad(x, (1, 0), value=1.0)
    change = changed(x, front_end=FrontEnd(MFCC(8000)), affine=0.2)[0] - x
    fitted = torch.linalg.lstsq(inputs, change).solution
    torch.testing.assert_close(inputs @ fitted, change, atol=1e-4, rtol=0)
    spreads = fitted.std(0)  # between clips
    assert spreads[0].mean().item() == pytest.approx(0.2, rel=0.1)
    assert spreads[1:].mean().item() == pytest.approx(0.2 / 4, rel=0.1)


def test_jitter_is_independent_from_frame_to_frame():
    x = normal(2, 200, 40)
    noise = changed(x, jitter=0.3)[0] - x
    assert noise.diff(dim=1).std().item() == pytest.approx(0.3 * 2**0.5, rel=0.03)


def test_cepstra_are_not_warped_as_if_they_were_bands():
    x, cepstra = normal(1, 30, 13), FrontEnd(MFCC(8000), streams=["static"])
    (y,), _ = changed(x, 1.1, cepstra, warp=0.2, volume=9.0, noisy=1.0)
    assert len(y) == 28 and all((x[0] == frame).all(1).any() for frame in y)


@pytest.mark.parametrize("speed", [0.5, 1.0, 2.0])
def test_the_shortest_clips_keep_a_frame(speed):
    random = np.random.default_rng(0)
    y, lengths = Perturbation(noisy=1)(normal(2, 1, 40), torch.tensor([1, 0]), BANK, speed, random)
    assert y.isfinite().all() and 1 <= lengths[0] <= y.shape[1] and lengths[1] == 0

"""Mixing channels keeps the speech of each one."""

import numpy as np
import pytest
import soundfile

from seqmodels import speak
from seqmodels.data.audio import read_audio
from seqmodels.data.audio.channels import have_common_source, to_mono

LEFT, RIGHT = speak("one").samples, speak("seven").samples


@pytest.mark.parametrize(("click", "gain"), [(1.0, 0.05), (0.0, 0.002), (1.0, 0.002)])
def test_neither_a_click_nor_a_low_level_loses_a_side_of_a_call(tmp_path, click, gain):
    call = np.zeros((len(LEFT) + len(RIGHT), 2), np.float32)
    call[: len(LEFT), 0], call[len(LEFT) :, 1] = 0.05 * LEFT, gain * RIGHT
    call[100:140, 0] += click
    soundfile.write(tmp_path / "call.wav", call, 8000, "FLOAT")
    for mixed in to_mono(call), read_audio(tmp_path / "call.wav")[0]:
        assert abs(np.corrcoef(mixed[len(LEFT) :], RIGHT)[0, 1]) > 0.999
        assert abs(np.corrcoef(mixed[200 : len(LEFT)], LEFT[200:])[0, 1]) > 0.999


def test_a_click_does_not_make_two_speakers_one_source():
    call = 0.02 * np.column_stack([LEFT[:3000], RIGHT[:3000]])
    call[100:110, 0] = 1
    assert not have_common_source(call)

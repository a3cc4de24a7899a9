import numpy as np
import pytest
import soundfile
import torch
from torchaudio.compliance import kaldi

from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.synthetic.synthesiser import speak
from seqmodels.features.mfcc import MFCC


@pytest.mark.parametrize("rate", [8000, 16000])
def test_the_cepstra_match_kaldi_apart_from_the_level(rate):
    samples = speak("zero six", sample_rate=rate).samples
    expected = kaldi.mfcc(
        torch.from_numpy(samples)[None] * 32768, sample_frequency=rate, snip_edges=False
    ).numpy()
    difference = MFCC(rate)(samples).values - expected
    difference[:, 0] -= difference[:, 0].mean()
    # Our triangles are straight in Hz, and Kaldi's in mels.
    assert np.all(np.sqrt(np.mean(difference**2, 0)) < 0.02 * expected.std(0))


@pytest.mark.parametrize(
    "container, subtype, rate",
    [
        ("WAV", "PCM_U8", 8000),
        ("WAV", "ULAW", 8000),
        ("FLAC", "PCM_24", 44100),
        ("OGG", "VORBIS", 48000),
        ("MP3", None, 22050),
    ],
)
def test_a_padded_copy_in_another_format_is_nearest_to_its_own_word(
    corpora, tmp_path, container, subtype, rate
):
    def outline(samples):
        values = MFCC(8000)(samples).values
        values -= values.mean(0)
        return np.stack([part.mean(0) for part in np.array_split(values, 4)])

    clips = [read_audio(corpora / f"fsdd/recordings/{d}_jackson_7.wav")[0] for d in range(10)]
    outlines = np.stack([outline(clip) for clip in clips])
    for digit, clip in enumerate(clips):
        copy = np.pad(resample(clip, 8000, rate), rate // 2)
        soundfile.write(tmp_path / "copy", copy, rate, subtype, format=container)
        distances = ((outlines - outline(read_audio(tmp_path / "copy", 8000)[0])) ** 2).sum((1, 2))
        assert distances.argmin() == digit

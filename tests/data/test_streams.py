"""Files that libsndfile alone would read in part, or not at all."""

import contextlib
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.base.errors import AudioError
from seqmodels.data.audio import decoded_cache
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.audio.resampling import resample
from tests.data.test_audio import SPEECH, encode, snr

FIRST, SECOND = SPEECH[:6000], SPEECH[6000:14000]
KINDS = [("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", None)]
KINDS += [(kind, None) for kind in ("FLAC", "WAV", "AIFF", "AU", "CAF", "W64", "NIST")]
ID3 = b"ID3\4\0\0\0\0\0\x08" + bytes(8)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    def save(data):
        (path := tmp_path_factory.mktemp("streams") / "a: b.ogg").write_bytes(data)
        return path

    return save


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_concatenated_streams_are_all_read(save, kind):
    parts = [encode(*kind, samples) for samples in (FIRST, SECOND, SECOND)]
    expected = np.concatenate([read_audio(save(part))[0] for part in parts])
    joined = save(b"".join(parts))
    assert snr(read_audio(joined)[0], expected) > 90
    assert snr(read_audio(joined, None, 0.5, 1.5)[0], expected[4000:12000]) > 90
    assert (audio_info(joined).duration, audio_info(joined).truncated) == (2.75, False)


def test_tags_between_mp3_streams_are_skipped(save):
    tagged = ID3 + encode("MP3", None, FIRST) + b"TAG" + bytes(125)
    assert len(read_audio(save(tagged * 3))[0]) == 3 * len(FIRST)


def test_later_streams_are_converted_to_the_first_streams_rate_and_channels(save):
    stereo = np.stack([resample(SECOND, 8000, 16000)] * 2, 1)
    samples, rate = read_audio(
        save(encode("FLAC", None, FIRST) + encode("FLAC", None, stereo, 16000))
    )
    assert rate == 8000 and snr(samples, SPEECH[:14000]) > 20


@pytest.mark.parametrize("kept", [40, -300])
def test_a_last_stream_that_is_cut_off_is_flagged(save, kept):
    part = encode("OGG", None, FIRST)
    path = save(part + part[:kept])
    assert audio_info(path).truncated and len(read_audio(path)[0]) >= len(FIRST)


@given(st.sampled_from(KINDS), st.integers(0, 1 << 20), st.binary(max_size=12))
def test_damaged_streams_give_samples_or_our_own_error(save, kind, place, noise):
    data = encode(*kind, FIRST[:2000]) * 2
    place %= len(data)
    with contextlib.suppress(AudioError):
        assert np.isfinite(read_audio(save(data[:place] + noise + data[place + 4 :]))[0]).all()


def test_the_cache_keeps_only_the_newest_decoded_copies(save, tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path))
    monkeypatch.setattr(decoded_cache, "MAX_COPIES", 2)
    paths = [save(encode("FLAC", None, FIRST) * count) for count in (2, 3, 4)]
    assert [len(read_audio(path)[0]) // len(FIRST) for path in paths * 2] == [2, 3, 4] * 2
    assert len(list((tmp_path / "decoded").iterdir())) == 2


@pytest.mark.parametrize(
    "start, name",
    [
        (b"\xff\xf1\x6c\x40", "AAC"),
        (ID3 + b"\xff\xf9\x6c\x40", "AAC"),
        (b"\0\0\0\x20ftypM4A ", "M4A"),
        (b"wvpk", "WavPack"),
        (b"OggS\0\2" + bytes(22) + b"Speex", "Speex"),
    ],
)
def test_without_ffmpeg_the_error_names_the_format_and_a_converter(save, monkeypatch, start, name):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(AudioError, match=f"is .*{name}, which we decode only with ffmpeg: install"):
        read_audio(save(start + bytes(200)))


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("suffix", ["aac", "m4a", "mka", "wma", "oga"])
def test_ffmpeg_decodes_formats_that_libsndfile_lacks(save, tmp_path, suffix):
    made = tmp_path / f"made.{suffix}"
    subprocess.run(["ffmpeg", "-nostdin", "-i", f"file:{save(encode())}", made], check=True)
    samples, rate = read_audio(save(made.read_bytes()), 8000)
    assert len(samples) == pytest.approx(len(SPEECH), abs=0.3 * rate)
    match = np.correlate(samples, SPEECH[4000:8000]).max() / np.sum(SPEECH[4000:8000] ** 2)
    assert match == pytest.approx(1, abs=0.25)
    assert len(read_audio(save(made.read_bytes() * 2), 8000)[0]) >= 1.98 * len(samples)
    with pytest.raises(AudioError, match="ffmpeg cannot decode it"):
        read_audio(save(b"\0\0\0\x20ftypM4A " + bytes(100)))


def test_one_channel_can_be_chosen(save):
    path = save(encode("WAV", "FLOAT", np.stack([FIRST, SECOND[:6000]], 1)))
    assert np.array_equal(read_audio(path, channel=1)[0], SECOND[:6000].astype("f4"))
    with pytest.raises(AudioError, match="has no channel 2"):
        read_audio(path, channel=2)

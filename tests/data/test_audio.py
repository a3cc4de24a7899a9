import io
import os
import signal
import struct
import tracemalloc
import wave

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.channels import Downmixer, to_mono
from seqmodels.data.audio.headers import PatchedFile
from seqmodels.data.audio.reader import MAX_HOURS, audio_info, read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.synthetic.synthesiser import speak

SPEECH = speak("one two three four five six seven eight").samples
LOSSLESS = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "NIST", "FLAC"]
CONTAINERS = [*LOSSLESS, "OGG", "MP3"]


def encode(container="WAV", subtype=None, samples=SPEECH, rate=8000):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=container)
    return file.getvalue()


def overwrite(data, place, value):
    return data[:place] + value + data[place + len(value) :]


def snr(samples, reference=SPEECH):
    return 10 * np.log10(np.sum(reference**2) / (np.sum((samples - reference) ** 2) + 1e-30))


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audio")

    def save(data, name="clip.WAV"):
        (folder / name).write_bytes(data)
        return folder / name

    return save


def status_of(*arguments, **options):
    with pytest.raises(AudioError) as caught:
        read_audio(*arguments, **options)
    assert str(arguments[0]) in str(caught.value)
    return caught.value.status


@pytest.mark.parametrize(
    "container, subtype, least_snr",
    [
        *[(container, None, 65) for container in LOSSLESS],
        *[("WAV", subtype, 100) for subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        *[("WAV", subtype, 22) for subtype in ("PCM_U8", "ULAW", "ALAW")],
        ("NIST", "ULAW", 22),
        ("OGG", "VORBIS", 12),
        ("OGG", "OPUS", 8),
        ("MP3", None, 12),
    ],
)
def test_every_format_is_read_by_its_content(save, caplog, container, subtype, least_snr):
    path = save(encode(container, subtype))
    samples, rate = read_audio(path)
    assert (rate, samples.dtype, samples.flags.writeable) == (8000, np.float32, True)
    assert snr(samples) > least_snr
    assert audio_info(path).duration == len(SPEECH) / 8000
    assert not audio_info(path).truncated and not caplog.text


def test_a_wav_agrees_with_the_standard_library(save):
    path = save(encode())
    with wave.open(str(path)) as file:
        expected = np.frombuffer(file.readframes(file.getnframes()), np.int16) / 32768
    np.testing.assert_array_equal(read_audio(path)[0], expected)


@pytest.mark.parametrize("name", ["a.raw", "no suffix", "é. b.c.mp3"])
def test_file_suffixes_and_appledouble_files_are_ignored(save, name):
    save(b"\0\5\x16\7" + bytes(100), f"._{name}")
    assert snr(read_audio(save(encode("MP3"), name))[0]) > 12


def sphere(coding):
    fields = (
        f"NIST_1A\n   1024\nchannel_count -i 1\nsample_count -i {len(SPEECH)}\n"
        f"sample_rate -i 16000\nsample_n_bytes -i 2\nsample_byte_format -s2 10\n{coding}end_head\n"
    )
    return fields.encode().ljust(1024) + (SPEECH * 32768).astype(">i2").tobytes()


def test_big_endian_sphere_is_read(save):
    samples, rate = read_audio(save(sphere("")))
    assert rate == 16000 and snr(samples) > 65


@pytest.mark.parametrize(
    "data, cure",
    [
        (sphere("sample_coding -s26 pcm,embedded-shorten-v2.00\n"), "sph2pipe"),
        (b"\0\0\0\x20ftypM4A " + bytes(100), "ffmpeg"),
    ],
    ids=["shorten", "m4a"],
)
def test_the_error_for_an_undecodable_format_names_a_converter(save, data, cure):
    with pytest.raises(AudioError, match=cure):
        read_audio(save(data))


HISS = 0.003 * np.random.default_rng(0).standard_normal(len(SPEECH))


@pytest.mark.parametrize(
    "channels",
    [
        [SPEECH, SPEECH],
        [0 * SPEECH, SPEECH],
        [SPEECH, HISS + 0.4],
        [SPEECH, -SPEECH],
        [HISS, SPEECH, 0 * SPEECH, -SPEECH, SPEECH, HISS],
    ],
    ids=["same", "one dead", "one hissing", "inverted", "six"],
)
def test_downmixing_preserves_the_speech(save, channels):
    assert snr(read_audio(save(encode("WAV", "FLOAT", np.stack(channels, 1))))[0]) > 100
    assert snr(to_mono(np.stack(channels, 1))) > 100


def test_two_speakers_on_two_channels_are_both_kept(save):
    first = np.arange(len(SPEECH)) < 9000
    samples, _ = read_audio(save(encode(samples=np.stack([SPEECH * first, SPEECH * ~first], 1))))
    assert snr(2 * np.abs(samples), np.abs(SPEECH)) > 60


@pytest.mark.parametrize("rate", [11025, 16000, 44100, 44101])
def test_another_rate_is_resampled_without_delay(save, rate):
    def chord(rate):
        return np.sin(2 * np.pi * np.outer(np.arange(rate) / rate, [300, 1700, 3500])).mean(1)

    samples, found = read_audio(save(encode("WAV", "FLOAT", chord(rate), rate)), 8000)
    assert found == 8000 and snr(samples[50:-50], chord(8000)[50:-50]) > 70


@pytest.mark.parametrize("container", ["WAV", "FLAC", "OGG", "MP3"])
@pytest.mark.parametrize("start, end", [(0.5, 1.0), (2.0, 2.5), (3.0, 99.0), (1.5, None)])
def test_a_segment_is_a_slice_of_the_whole(save, container, start, end):
    path = save(encode(container))
    expected = read_audio(path)[0][int(start * 8000) : end and int(end * 8000)]
    np.testing.assert_allclose(read_audio(path, start=start, end=end)[0], expected, atol=1e-5)


@pytest.mark.parametrize("length", [0, 2000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_gives_all_its_samples_whatever_length_it_states(save, caplog, length):
    data = overwrite(encode(), 4, struct.pack("<I", min(length + 36, 0xFFFFFFFF)))
    path = save(overwrite(data, 40, struct.pack("<I", length)))
    assert snr(read_audio(path)[0]) > 65
    assert audio_info(path).duration == len(SPEECH) / 8000 and not caplog.text


@pytest.mark.parametrize(
    "container, landmark, offset, value",
    [
        ("FLAC", b"fLaC", 22, bytes(4)),
        ("FLAC", b"fLaC", 22, b"\xff" * 4),
        ("RF64", b"ds64", 8, bytes(24)),
        ("AU", b".snd", 8, bytes(4)),
        ("AIFF", b"SSND", 4, bytes(4)),
        ("CAF", b"data", 4, b"\xff" * 8),
        ("NIST", b"sample_count -i ", 16, b"00000"),
    ],
)
def test_other_streamed_files_give_all_their_samples(save, container, landmark, offset, value):
    data = encode(container)
    path = save(overwrite(data, data.index(landmark) + offset, value))
    assert snr(read_audio(path)[0]) > 65
    assert audio_info(path).duration == len(SPEECH) / 8000


@pytest.mark.parametrize("rate, channels", [(8000, 1), (22050, 2), (44100, 1), (48000, 2)])
def test_an_mp3_without_a_length_is_read_to_its_end(save, caplog, rate, channels):
    speech = resample(SPEECH, 8000, rate)
    data = encode("MP3", None, np.stack([speech] * channels, 1), rate)
    path = save(b"ID3\3\0\0\0\0\1\0" + bytes(128) + data[data.index(data[:2], 40) :])
    samples, _ = read_audio(path)
    delay = 576  # the encoder's, which only the missing frame would have stated
    assert snr(samples[delay : delay + len(speech)], speech) > 12
    assert audio_info(path).duration == len(samples) / rate and not caplog.text


def test_ctrl_c_is_not_taken_for_the_end_of_a_streamed_file(save, monkeypatch):
    def interrupted_read(self, count, read=PatchedFile.read):
        if self.position >= 44:
            signal.raise_signal(signal.SIGINT)
        return read(self, count)

    monkeypatch.setattr(PatchedFile, "read", interrupted_read)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            read_audio(save(overwrite(encode(), 40, bytes(4))))
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("tag", [b"LIST" + struct.pack("<I", 4000), b"ID3\3\0\0\0\0"])
def test_a_trailing_tag_is_not_read_as_samples(save, tag):
    assert len(read_audio(save(encode() + tag + b"x" * 4000))[0]) == len(SPEECH)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_truncated_file_gives_its_remaining_samples_with_a_warning(save, caplog, container):
    data = encode(container)
    whole, _ = read_audio(save(data))
    path = save(data[: len(data) * 4 // 5 + 1])
    samples, _ = read_audio(path)
    assert 0.3 < len(samples) / len(whole) < 0.9
    np.testing.assert_allclose(samples, whole[: len(samples)], atol=1e-6)
    assert f"{path}: truncated" in caplog.text
    assert audio_info(path).truncated and audio_info(path).duration == len(samples) / 8000


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_segment_beyond_the_cut_is_empty(save, container):
    data = encode(container)
    assert status_of(save(data[: len(data) * 7 // 10]), start=3.3) == "empty"


def test_each_failure_has_a_status(save, tmp_path):
    assert status_of(tmp_path / "absent.wav") == "missing"
    assert status_of(tmp_path) == "unreadable"
    assert status_of(save(b"")) == "empty"
    assert status_of(save(encode()[:44])) == "empty"
    assert status_of(save(encode(samples=np.zeros((0, 2))))) == "empty"
    assert status_of(save(encode()), start=50.0) == "empty"
    assert status_of(save(encode()), start=2.0, end=1.0) == "empty"
    assert status_of(save(b"not audio at all\n" * 99, "text.au")) == "unreadable"
    assert status_of(save(encode(rate=10))) == "unreadable"
    assert status_of(save(encode("WAV", "FLOAT", np.append(SPEECH, np.nan)))) == "unreadable"


def test_an_overlong_file_is_refused_unread_but_its_segments_are_not(save):
    path = save(overwrite(encode("WAV", "PCM_U8", rate=1000), 40, b"\xff" * 4))
    os.truncate(path, 44 + (MAX_HOURS * 3600 + 60) * 1000)
    tracemalloc.start()
    assert status_of(path) == "too_long"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert len(read_audio(path, start=20_000, end=20_002)[0]) == 2000


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="cannot list open files")
def test_no_file_is_left_open(save):
    good, bad = save(encode(), "good.wav"), save(b"junk" * 100, "bad.wav")
    before = len(os.listdir("/dev/fd"))
    for _ in range(20):
        read_audio(good)
        status_of(bad)
    assert len(os.listdir("/dev/fd")) <= before


ORIGINALS = [encode(container, samples=SPEECH[:3000]) for container in CONTAINERS]
ORIGINALS += [encode("WAV", "FLOAT", SPEECH[:3000].reshape(-1, 2))]
ORIGINALS += [encode("MP3", samples=SPEECH[:3000]).replace(b"Xing", bytes(4))]
WORDS = st.binary(min_size=1, max_size=8) | st.sampled_from([bytes(4), b"\xff" * 4, b"\xff" * 8])


@pytest.mark.filterwarnings("error")
@settings(max_examples=600)
@given(
    st.sampled_from(ORIGINALS) | st.binary(),
    st.lists(st.tuples(st.integers(0, 100) | st.integers(0, 5000), WORDS), max_size=4),
    st.none() | st.integers(0, 7000),
)
def test_damaged_bytes_give_finite_samples_or_our_error(save, data, damage, cut):
    for place, value in damage:
        data = overwrite(data, place, value)
    path = save(data[:cut])
    try:
        audio_info(path)
        samples, _ = read_audio(path, 8000)
    except AudioError:
        return
    assert len(samples) and np.isfinite(samples).all()


@pytest.mark.parametrize("size", [1, 333, 8000])
def test_a_live_downmix_loses_no_channel_whatever_the_chunks(size):
    one, other = np.random.default_rng(0).normal(size=(2, 2000))

    def mixed(*channels):
        mixer, samples = Downmixer(), np.stack(channels, 1)
        return np.concatenate([mixer.push(samples[n : n + size]) for n in range(0, 2000, size)])

    np.testing.assert_allclose(mixed(one + 9, 9 - one)[99:], one[99:], atol=1e-5)
    np.testing.assert_allclose(mixed(0 * one, one, -one)[99:], 2 / 3 * one[99:], atol=1e-5)
    np.testing.assert_allclose(mixed(one, other)[199:], (one + other)[199:] / 2, atol=1e-5)

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.synthetic.synthesiser import speak
from seqmodels.data.utterance import Utterance
from seqmodels.features import cache as cache_module
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.features.mfcc import MFCC
from seqmodels.features.plp import PLP

SPEECH = np.pad(speak("seven").samples, 400)
ANALYSIS = MFCC(8000)


@pytest.fixture
def utterance(tmp_path):
    soundfile.write(tmp_path / "clip.wav", SPEECH, 8000)
    return Utterance("clip", tmp_path / "clip.wav", ("seven",))


@pytest.fixture
def cache(tmp_path):
    return FeatureCache(tmp_path / "cache")


def assert_fresh(frames, utterance):
    expected = ANALYSIS(read_audio(utterance.audio)[0])
    np.testing.assert_array_equal(frames.values, expected.values)
    assert frames[1:] == expected[1:]


def test_a_cache_hit_gives_the_same_frames_without_reading_audio(cache, utterance, monkeypatch):
    cache.frames(utterance, ANALYSIS)
    monkeypatch.delattr(cache_module, "read_audio")
    frames = FeatureCache(cache.folder).frames(utterance, MFCC(8000), Condition())
    assert_fresh(frames, utterance)
    assert frames.offset == 0.05 and frames.values.flags.writeable


def test_new_audio_of_the_same_size_and_date_is_noticed(cache, utterance):
    cache.frames(utterance, ANALYSIS)
    before = utterance.audio.stat()
    soundfile.write(utterance.audio, SPEECH[::-1], 8000)
    os.utime(utterance.audio, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_fresh(cache.frames(utterance, ANALYSIS), utterance)
    assert len(list(cache.folder.rglob("*.frames"))) == 1


def test_every_setting_has_its_own_entry(cache, utterance):
    requests = [
        (utterance, ANALYSIS),
        (utterance, MFCC(8000, low=100)),
        (utterance, PLP(8000)),
        (replace(utterance, start=0.2), ANALYSIS),
        (replace(utterance, end=0.5), ANALYSIS),
        (utterance, ANALYSIS, Condition(speed=0.9)),
        (utterance, ANALYSIS, Condition(rate=0.9)),
        (utterance, ANALYSIS, Condition("car")),
        (utterance, ANALYSIS, Condition("car", 0)),
        (replace(utterance, id="other"), ANALYSIS, Condition("car")),
    ]
    assert len({cache.frames(*request).values.tobytes() for request in requests}) == len(requests)


def test_noise_is_the_same_in_another_cache(cache, utterance, tmp_path):
    first = cache.frames(utterance, ANALYSIS, Condition("white"))
    second = FeatureCache(tmp_path / "other").frames(utterance, ANALYSIS, Condition("white"))
    np.testing.assert_array_equal(first.values, second.values)


def test_a_changed_noise_file_is_noticed(cache, utterance, tmp_path):
    results = set()
    for step in (1, 2):
        soundfile.write(tmp_path / "hum.wav", np.sin(step * np.arange(800)), 8000)
        frames = cache.frames(utterance, ANALYSIS, Condition(tmp_path / "hum.wav"))
        results.add(frames.values.tobytes())
    assert len(results) == 2


def test_a_truncated_or_damaged_entry_is_recomputed(cache, utterance):
    cache.frames(utterance, ANALYSIS)
    (entry,) = cache.folder.rglob("*.frames")
    whole = entry.read_bytes()
    cuts = [whole[:size] for size in (0, 3, 20, 72, len(whole) - 1)]
    for damaged in [*cuts, bytes(len(whole)), whole + b"x", whole[:40] + b"????" + whole[44:]]:
        entry.write_bytes(damaged)
        assert_fresh(cache.frames(utterance, ANALYSIS), utterance)
        assert entry.read_bytes() == whole


def test_a_full_disk_gives_one_warning(cache, utterance, monkeypatch, caplog):
    def open_on_full_disk(path, mode, **options):
        if "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(path, mode, **options)

    monkeypatch.setattr(cache_module, "open", open_on_full_disk, raising=False)
    for _ in range(3):
        assert_fresh(cache.frames(utterance, ANALYSIS), utterance)
    assert caplog.text.count("No space left") == 1


def test_runs_that_share_a_folder_get_the_same_frames(cache, utterance):
    def run(_):
        own = FeatureCache(cache.folder)
        parts = [replace(utterance, start=n / 200) for n in range(30)]
        return b"".join(own.frames(part, ANALYSIS).values.tobytes() for part in parts)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(run, range(4))) == {run(None)}


def test_failures_name_the_file_and_a_status(cache, utterance):
    cache.frames(utterance, ANALYSIS)
    for status, samples in [
        ("silent", 0 * SPEECH),
        ("too_short", SPEECH[900:999]),
        ("missing", None),
    ]:
        utterance.audio.unlink()
        if samples is not None:
            soundfile.write(utterance.audio, samples, 8000)
        with pytest.raises(AudioError, match="clip.wav") as caught:
            cache.frames(utterance, ANALYSIS)
        assert caught.value.status == status


@pytest.mark.parametrize("has_cache", [False, True])
@pytest.mark.parametrize("form", ["path", "samples", "content"])
def test_a_clip_set_applies_conditions_to_every_form_of_audio(cache, utterance, has_cache, form):
    samples, _ = read_audio(utterance.audio)
    given = {"samples": (samples, 8000), "content": utterance.audio.read_bytes()}
    audio = {form: given[form]} if form in given else {}
    if audio:
        soundfile.write(utterance.audio, SPEECH[::-1], 8000)  # the file must not be used
    speech = ClipSet([Clip(utterance, Condition(speed=2), **audio)], cache if has_cache else None)
    expected = ANALYSIS(Condition(speed=2).apply(samples, 8000))
    np.testing.assert_array_equal(speech.frames(0, ANALYSIS).values, expected.values)

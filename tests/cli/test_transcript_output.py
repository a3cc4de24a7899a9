import json
import shutil
from itertools import pairwise

import numpy as np
import pytest

from seqmodels.base import progress
from seqmodels.data.text.cues import subtitle_cues
from seqmodels.data.text.subtitles import read_subtitles
from seqmodels.data.text.writers import format_subtitles
from seqmodels.data.utterance import Segment
from seqmodels.decoding.search import graph_search
from tests.cli.test_commands import call


def timed(texts, pauses, length=0.3):
    starts = np.cumsum([0, *(length + pause for pause in pauses)]).tolist()
    return [Segment(text, start, start + length) for text, start in zip(texts, starts, strict=True)]


@pytest.mark.parametrize("length", [0.1, 0.3, 1.5])
def test_cues_keep_every_word_within_the_limits(length):
    random = np.random.default_rng(0)
    texts = [f"{n}" + "x" * random.integers(10) for n in range(300)]
    words = timed(texts, random.choice([0, 0.2, 2], 299, p=[0.9, 0.07, 0.03]), length)
    cues = subtitle_cues(words, words[-1].end)
    assert " ".join(cue.text for cue in cues).split() == texts
    for cue, limit in zip(cues, [*(c.start for c in cues[1:]), words[-1].end], strict=True):
        lines, own = cue.text.split("\n"), [w for w in words if w.text in cue.text.split()]
        assert len(lines) <= 2 and max(map(len, lines)) <= 42
        assert cue.start == own[0].start and own[-1].end - 1e-9 <= cue.end <= limit
        assert min(1, limit - cue.start) - 1e-9 <= cue.end - cue.start <= 7
        assert all(b.start - a.end < 1 for a, b in pairwise(own))


def test_a_cue_ends_at_a_short_pause_and_has_lines_of_similar_length():
    words = timed(["word"] * 20, [0] * 6 + [0.2] + [0] * 12)
    shape = [[len(line.split()) for line in c.text.split("\n")] for c in subtitle_cues(words, 9)]
    assert shape == [[7], [6, 7]]
    assert subtitle_cues([], 9) == []


@pytest.mark.parametrize("suffix", ["srt", "vtt"])
def test_words_that_look_like_markup_are_read_back_as_text(suffix, tmp_path):
    texts = ["r&d <i>é</i>\n&amp; r&not", r"{\an8} {x} a\nb c\Nd", "7", "<v bob>"]
    cues = [Segment(text, 3599.5 + n, 3600.25 + n) for n, text in enumerate(texts)]
    (path := tmp_path / f"a.{suffix}").write_text(format_subtitles(cues, suffix), "utf-8")
    expected = [Segment(cue.text.replace("\n", " "), cue.start, cue.end) for cue in cues]
    assert read_subtitles(path) == {"": expected}


def test_every_format_has_the_same_word_and_start(digit_run, digits, tmp_path, capsys):
    clip = digits.split("train")[0]
    command = "transcribe", digit_run / "model.ckpt", shutil.copy(clip.audio, tmp_path / "a b.wav")
    (word,) = json.loads(call(capsys, *command, "--json")[1].out)["words"]
    for suffix in ("txt", "json", "srt", "vtt", "ctm"):
        status, printed = call(capsys, *command, "--format", suffix, "--output", tmp_path)
        assert (status, printed.out) == (0, "")
        written = (tmp_path / f"a b.{suffix}").read_text()
        assert call(capsys, *command, "--format", suffix)[1].out.split("\t")[-1] == written
    assert (tmp_path / "a b.txt").read_text() == f"{clip.words[0]}\n"
    assert json.loads((tmp_path / "a b.json").read_text())["words"] == [word]
    start = pytest.approx(word["start"], abs=1e-3)
    for suffix in ("srt", "vtt"):
        (cue,) = read_subtitles(tmp_path / f"a b.{suffix}")[""]
        assert (cue.text, cue.start) == (clip.words[0], start)
    name, channel, begins, _, text, confidence = (tmp_path / "a b.ctm").read_text().split()
    assert (name, channel, float(begins), text) == ("a_b", "1", start, clip.words[0])
    assert float(confidence) == pytest.approx(word["confidence"], abs=1e-3)


def test_recordings_with_one_stem_stay_apart_and_nothing_is_overwritten(
    digit_run, digits, tmp_path, capsys
):
    clips = list({clip.words: clip for clip in digits.split("train")}.values())[:3]
    files, out = [tmp_path / name for name in ("a/x.wav", "b/x.wav", "b/x.wave")], tmp_path / "out"
    for clip, file in zip(clips, files, strict=True):
        file.parent.mkdir(exist_ok=True)
        shutil.copy(clip.audio, file)
    command = "transcribe", digit_run / "model.ckpt", *files
    assert call(capsys, *command, files[0], tmp_path / "absent.wav", "--output", out)[0] == 1
    written = {p.relative_to(out).as_posix(): p.read_text().strip() for p in out.rglob("*.txt")}
    names = "a/x.txt", "b/x.txt", "b/x-2.txt"
    assert written == {name: clip.words[0] for name, clip in zip(names, clips, strict=True)}
    (out / "a/x.txt").unlink()
    assert "x.txt: exists already" in call(capsys, *command, "--output", out)[0]
    assert not (out / "a/x.txt").exists()
    assert "as a folder" in call(capsys, *command, "--output", files[0])[0]
    assert "add --output" in call(capsys, *command, "--format", "srt")[0]
    assert "--json means" in call(capsys, *command, "--format", "ctm", "--json")[0]


def test_a_long_recording_reports_the_share_that_is_searched(
    digit_run, digits, capsys, monkeypatch
):
    reports, advance = [], progress._Task.advance
    monkeypatch.setattr(graph_search, "MAX_EXACT_FRAMES", 10)
    monkeypatch.setattr("seqmodels.core.acoustic.CHUNK", 10)
    monkeypatch.setattr(
        progress._Task, "advance", lambda task, n: (advance(task, n), reports.append(str(task)))
    )
    call(capsys, "transcribe", digit_run / "model.ckpt", digits.split("train")[0].audio)
    shown = [report for report in reports if "long recording" in report]
    assert len(shown) > 2 and "100%" in shown[-1] and "100%" not in shown[0]

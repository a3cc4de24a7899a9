import csv
import json

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

from seqmodels.aligner.accuracy import comparable_phones, read_phone_map
from seqmodels.base.errors import FileError
from seqmodels.data.text.writers import write_textgrid
from seqmodels.data.utterance import Segment
from tests.aligner.sounds import ANN, BOB, RATE, assert_in_place, random_text, talk
from tests.cli.test_commands import call
from tests.data.test_transcripts import eaf

NAMES = ["Ann", "Bob"] * 2


@pytest.fixture(scope="module")
def model(by_phones, tmp_path_factory):
    by_phones.save(path := tmp_path_factory.mktemp("model") / "model.ckpt")
    return path


@pytest.fixture(scope="module")
def said():
    return talk([random_text(5, seed) for seed in range(4)], (ANN, BOB))


def tiers(path):
    grid = textgrid.openTextgrid(str(path), False)
    found = {t.name: [Segment(e.label, e.start, e.end) for e in t.entries] for t in grid.tiers}
    return found, grid.maxTimestamp


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def labelled(said):
    return "".join(f"{name}: {said.text([n])}\n" for n, name in enumerate(NAMES))


def subtitles(said):
    def clock(seconds):
        return f"00:00:{seconds:06.3f}".replace(".", ",")

    return "".join(
        f"{n + 1}\n{clock(own[0].start - 0.1)} --> {clock(own[-1].end + 0.1)}\n"
        f"{NAMES[n]}: {said.text([n])}\n\n"
        for n, own in enumerate(said.sentences)
    )


def annotated(said):
    tiers = {}
    for n, own in enumerate(said.sentences):
        span = round(1000 * own[0].start) - 100, round(1000 * own[-1].end) + 100
        tier = f'TIER_ID="tx@{NAMES[n]}" PARTICIPANT="{NAMES[n]}"'
        tiers.setdefault(tier, []).append((said.text([n]), *span))
    return eaf(tiers)


@pytest.mark.parametrize(
    ("suffix", "written"), [("txt", labelled), ("srt", subtitles), ("eaf", annotated)]
)
def test_a_conversation_gets_tiers_for_each_speaker(model, said, suffix, written, tmp_path, capsys):
    soundfile.write(tmp_path / "talk.wav", said.samples, RATE)
    (tmp_path / f"talk.{suffix}").write_text(written(said))
    (tmp_path / "other.txt").write_text("not this one")
    assert call(capsys, "align", model, tmp_path / "talk.wav", out := tmp_path / "out")[0] == 0
    assert list(tiers(out / "talk.TextGrid")[0]) == ["words", "phones"]
    found, length = tiers(out / "recordings/talk.TextGrid")
    assert list(found) == ["Ann - words", "Ann - phones", "Bob - words", "Bob - phones"]
    assert length == pytest.approx(len(said.samples) / RATE)
    assert_in_place(found["Ann - words"], said.words([0, 2]))
    assert_in_place(found["Bob - words"], said.words([1, 3]))

    lines = [line.split() for line in (out / "recordings.ctm").read_text().splitlines()]
    assert {(line[0], line[1]) for line in lines} == {("talk", "1")}
    ctm = [Segment(word, float(a), float(a) + float(n)) for _, _, a, n, word, _ in lines]
    assert_in_place(ctm, said.words())
    table = [row for row in rows(out / "phones.csv") if row["speaker"] == "Bob"]
    assert [row["phone"] for row in table] == [phone.text for phone in found["Bob - phones"]]
    for row, phone in zip(table, found["Bob - phones"], strict=True):
        assert float(row["duration"]) == pytest.approx(phone.end - phone.start, abs=2e-4)
        [word] = [w for w in found["Bob - words"] if w.start <= phone.start < w.end]
        assert row["word"] == word.text


def test_each_named_speaker_is_aligned_on_their_own_channel(model, said, tmp_path, capsys):
    sides = [
        np.outer(part, [0.02, 1] if n % 2 == 0 else [1, 0.02]) for n, part in enumerate(said.parts)
    ]
    soundfile.write(tmp_path / "call.wav", np.concatenate(sides), RATE)
    (tmp_path / "call.txt").write_text(labelled(said))
    call(capsys, "align", model, tmp_path / "call.wav", tmp_path / "out")
    lines = [line.split() for line in (tmp_path / "out/recordings.ctm").read_text().splitlines()]
    expected = [("1", w.text) for w in said.words([1, 3])] + [
        ("2", w.text) for w in said.words([0, 2])
    ]
    assert [(line[1], line[4]) for line in lines] == expected


def test_typed_words_and_flags_can_be_shown_and_stay_text(model, tmp_path, capsys):
    said = talk(["four two nine six", "eight eight three five zero"])
    soundfile.write(tmp_path / "a.wav", said.samples, RATE)
    (tmp_path / "a.txt").write_text('4-2, "Nine" SIX eight 8 three five zero =one ' + "seven " * 6)
    call(capsys, "align", model, tmp_path / "a.wav", tmp_path / "out", "--as-typed", "--flags")
    found, _ = tiers(tmp_path / "out/a.TextGrid")
    assert [word.text for word in found["words"]][:5] == ["4-2,", '"Nine"', "SIX", "eight", "8"]
    assert found["flags"][0].text.startswith("not_spoken: =one seven")
    [flag] = rows(tmp_path / "out/flags.csv")
    assert flag["text"].startswith("'=one") and float(flag["start"]) > said.words()[-1].start
    assert not (tmp_path / "out/recordings").exists()


def test_a_speakers_overlapping_utterances_lose_no_word(model, said, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", said.parts[0], RATE)
    row = f"a.wav,{said.text([0])},Ann,0\n"
    (tmp_path / "list.csv").write_text(
        f"audio,text,speaker,start\n{row}{row.replace(',0', ',0.01')}"
    )
    call(capsys, "align", model, tmp_path / "list.csv", tmp_path / "out")
    found, _ = tiers(tmp_path / "out/recordings/a.TextGrid")
    for name in ("Ann - words", "Ann (2) - words"):
        assert_in_place(found[name], said.words([0]))


@pytest.mark.parametrize(
    ("beside", "message"),
    [
        (None, "type its words into a.txt"),
        ("a.docx", "do not read"),
        ("a.srt", "a.srt: has no cue"),
    ],
)
def test_a_recording_without_a_usable_transcript_is_refused(beside, message, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", np.zeros(100), RATE)
    if beside:
        (tmp_path / beside).write_text("one")
    assert message in call(capsys, "align", "model", tmp_path / "a.wav", tmp_path / "out")[0]
    assert not (tmp_path / "out").exists()


def row_of(labels, edges):
    return [Segment(*own) for own in zip(labels.split(), edges, edges[1:], strict=False)]


def test_boundary_errors_are_those_worked_out_by_hand(tmp_path, capsys):
    ours = {
        "words": row_of("Stop it", [0.08, 0.51, 0.73]),
        "phones": row_of("S T AA1 P IH0 T", [0.08, 0.2, 0.31, 0.4, 0.51, 0.6, 0.73]),
    }
    theirs = {
        "Ann - Text": row_of("h# stop it.", [0, 0.1, 0.5, 0.7]),
        "Ann - phones": row_of(
            "h# s tcl t aa pcl ix tcl t", [0, 0.1, 0.2, 0.26, 0.3, 0.4, 0.5, 0.6, 0.65, 0.7]
        ),
    }
    write_textgrid(tmp_path / "out/a.TextGrid", 1, ours)
    write_textgrid(tmp_path / "truth/a.TextGrid", 1, theirs)
    arguments = "boundaries", tmp_path / "out", tmp_path / "truth", "--word-tier", "Text"
    figures = json.loads(call(capsys, *arguments, "--json")[1].out)
    assert (
        figures["words"]["mean"] == (20 + 10 + 10 + 30) / 4 and figures["words"]["within_20"] == 75
    )
    assert (figures["words"]["start_bias_at_pauses"], figures["words"]["end_bias_at_pauses"]) == (
        -20,
        30,
    )
    assert (figures["phones"]["matched"], figures["phones"]["reference"]) == (5, 6)
    assert figures["phones"]["mean"] == (20 + 10 + 10 + 10 + 30) / 10
    (tmp_path / "map").write_text("IH ix\n")
    assert (
        "phones: 6 of 6 match" in call(capsys, *arguments, "--phone-map", tmp_path / "map")[1].out
    )
    assert "only Ann - Text" in call(capsys, *arguments[:3], "--phone-tier", "x")[0]
    (tmp_path / "truth/a.TextGrid").rename(tmp_path / "truth/b.TextGrid")
    assert "no TextGrid with the name" in call(capsys, *arguments)[0]


@given(st.lists(st.lists(st.sampled_from(["T", "t", "H", "@:"]), max_size=3), max_size=5))
def test_a_phone_map_is_applied_or_refused_with_its_line(tmp_path_factory, lines):
    path = tmp_path_factory.getbasetemp() / "phones.map"
    path.write_text("\n".join(map(" ".join, lines)))
    try:
        mapping = read_phone_map(path)
    except FileError as error:
        own, earlier = lines[error.line - 1], lines[: error.line - 1]
        assert len(own) == 1 or any(
            other[1:] == own[1:] != [] and other != own for other in earlier
        )
        return
    for ours, *theirs in filter(None, lines):
        found = comparable_phones(row_of(" ".join(theirs), range(4)), mapping)
        assert found == [Segment(ours, 0, len(theirs))]


def test_ctm_times_count_from_a_start_that_is_before_the_first_word(model, said, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", said.samples, RATE)
    late = [
        f"a.wav,{said.text([n])},{own[0].start + 0.3},{own[-1].end + 0.1}\n"
        for n, own in enumerate(said.sentences)
    ]
    (tmp_path / "list.csv").write_text("audio,text,start,end\n" + "".join(late))
    _, printed = call(capsys, "align", model, tmp_path / "list.csv", out := tmp_path / "out")
    assert "ctm.segments" in printed.err
    segments = map(str.split, (out / "ctm.segments").read_text().splitlines())
    spans = {name: (float(start), float(end)) for name, _, start, end in segments}
    for tier in ("words", "phones"):
        lines = map(str.split, (out / f"{tier}.ctm").read_text().splitlines())
        expected = tiers(out / "recordings/a.TextGrid")[0][f"unknown - {tier}"]
        for (name, _, start, length, *_), segment in zip(lines, expected, strict=True):
            first, last = spans[name]
            assert not start.startswith("-") and first + float(start) + float(length) < last + 3e-3
            assert first + float(start) == pytest.approx(segment.start, abs=2e-3)


@pytest.mark.parametrize(("out", "message"), [(".", "a.TextGrid: exists"), ("a.wav", "is a file")])
def test_overwriting_an_input_is_refused_before_the_model_is_read(out, message, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", np.ones(RATE), RATE)
    write_textgrid(tmp_path / "a.TextGrid", 1, {"Ann": [Segment("one", 0, 1)]})
    assert message in call(capsys, "align", tmp_path / "absent.ckpt", tmp_path, tmp_path / out)[0]

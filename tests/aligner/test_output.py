"""The aligner's files, written from given alignments and read back by other readers than ours."""

import csv
import json
import shutil
from urllib.parse import unquote

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from pympi.Elan import Eaf

from seqmodels.aligner.output import Style, check_not_written, write_alignments
from seqmodels.base.errors import FileError
from seqmodels.data.corpora.aligner_files import SUFFIXES
from seqmodels.data.corpora.builder import Skipped
from seqmodels.data.corpora.layouts import read_corpus, read_recording
from seqmodels.data.text.elan import read_elan
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Flag, Transcript

AWKWARD = '=<b>&"t͡ʃ"</script>{{7*7}},שלום'
each_format = pytest.mark.parametrize("file_format", SUFFIXES)


def aligned(*confidences, text="go", **fields):
    """An alignment of 2 s, with a word of two phones in each 0.4 s from 0.1 s on."""
    words = [Segment(text, 0.1 + 0.4 * n, 0.4 + 0.4 * n, c) for n, c in enumerate(confidences)]
    phones = [
        phone
        for w in words
        for phone in (
            Segment("g", w.start, w.start + 0.1, 0.25),
            Segment("o", w.start + 0.1, w.end, 1),
        )
    ]
    return Transcript(tuple(words), tuple(phones), 2.0, -1.0, typed=tuple(words), **fields)


def recording(path, seconds=2):
    soundfile.write(path, np.random.default_rng(0).normal(0, 0.1, 8000 * seconds), 8000)
    return path


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def labels(path):
    """Map each tier of a file in any format to its labels' (text, start, end)."""
    if path.suffix == ".TextGrid":
        tiers = textgrid.openTextgrid(str(path), False).tiers
        found = {  # praatio leaves the quotes in a point's mark doubled
            t.name: [(e[-1].replace('""', '"'), e[0], e[-2]) for e in t.entries] for t in tiers
        }
    elif path.suffix == ".eaf":
        found = {t.name: [(s.text, s.start, s.end) for s in t.segments] for t in read_elan(path)}
    elif path.suffix == ".json":
        found = {
            name: [
                (s["text"], s.get("start", s.get("time")), s.get("end", s.get("time")))
                for s in tier
            ]
            for name, tier in json.loads(path.read_text("utf-8"))["tiers"].items()
        }
    else:
        found = {}
        for row in table(path):
            label = row["label"].removeprefix("'"), float(row["start"]), float(row["end"])
            found.setdefault(row["tier"], []).append(label)
    return {name: [label for label in tier if label[0]] for name, tier in found.items()}


def confidences(path, tier):
    if path.suffix == ".json":
        return [s["confidence"] for s in json.loads(path.read_text("utf-8"))["tiers"][tier]]
    if path.suffix == ".csv":
        return [float(row["confidence"]) for row in table(path) if row["tier"] == tier]
    return [float(text) for text, _, _ in labels(path)[f"{tier} confidence"]]


def short_textgrid(path, tiers, start=0, end=2):
    """Write Praat's short format, in UTF-16 as Praat does. Points are pairs, intervals triples."""
    lines = ['"ooTextFile"', '"TextGrid"', start, end, "<exists>", len(tiers)]
    for name, items in tiers:
        kind = "TextTier" if len(items[0]) == 2 else "IntervalTier"
        lines += [f'"{kind}"', f'"{name}"', start, end, len(items)]
        for *times, text in items:
            lines += [*(start + time for time in times), '"{}"'.format(text.replace('"', '""'))]
    path.write_text("\n".join(map(str, lines)), "utf-16")


@each_format
def test_text_times_and_confidences_survive_every_format(file_format, tmp_path):
    utterance = Utterance("a", recording(tmp_path / "a.wav"), ())
    style = Style(file_format=file_format, confidences=True)
    write_alignments(tmp_path, [utterance], [aligned(0.9, 0.1234, text=AWKWARD)], {}, style)
    found = labels(path := tmp_path / f"a{style.suffix}")
    assert found["words"] == [(AWKWARD, 0.1, 0.4), (AWKWARD, 0.5, 0.8)]
    assert found["phones"][2:] == [("g", 0.5, 0.6), ("o", 0.6, 0.8)]
    assert (
        confidences(path, "words") == [0.9, 0.123] and confidences(path, "phones") == [0.25, 1] * 2
    )
    row = table(tmp_path / "phones.csv")[2]
    assert (row["word"], row["word_confidence"], row["confidence"]) == (
        f"'{AWKWARD}",
        "0.123",
        "0.25",
    )
    assert (tmp_path / "words.ctm").read_text("utf-8").split()[-1] == "0.123"
    assert "machine" not in "".join(p.read_text("utf-8") for p in tmp_path.glob("*.c*")).replace(
        str(tmp_path), ""
    )


def test_an_elan_file_links_its_recording_and_has_the_tiers_hierarchy(tmp_path):
    utterance = Utterance("in/a", recording(tmp_path / "a #1.wav"), ())
    result = aligned(0.9, text="form\x0cfeed")
    write_alignments(tmp_path / "out", [utterance], [result], {}, Style(file_format="eaf"))
    document = Eaf(tmp_path / "out/in/a.eaf")
    [media] = document.get_linked_files()
    assert unquote(media["RELATIVE_MEDIA_URL"]) == "../../a #1.wav"
    assert media["MEDIA_URL"] == utterance.audio.as_uri()
    assert sorted(document.get_child_tiers_for("words")) == ["phones", "words confidence"]
    assert document.get_annotation_data_for_tier("words") == [(100, 400, "form\\x0cfeed")]


@each_format
@pytest.mark.parametrize("start", [0, 30])
def test_every_tier_of_an_input_textgrid_is_kept(file_format, start, tmp_path):
    given = [
        ("words", [(0, 0.5, "go"), (0.5, 2, "on")]),
        ("words (input)", [(0.25, "x")]),
        ("tones", [(0.25, "H*"), (0.26, AWKWARD), (2, "L%")]),
        ("notes", [(0, 1, "one"), (1, 2, "")]),
        ("notes", [(0, 1.5, ""), (1.5, 2, "two")]),
        ("phones confidence", [(1, "sure")]),
        ("", [(1, "nameless")]),
    ]
    short_textgrid(tmp_path / "a.TextGrid", given, start, start + 2)
    utterances = read_recording(recording(tmp_path / "a.wav")).utterances
    style = Style(file_format=file_format)
    write_alignments(tmp_path / "out", utterances, [aligned(0.9)], {}, style)
    found = labels(tmp_path / f"out/a{style.suffix}")
    names = "words (input 2)", "words (input)", "tones", "notes", "notes (input)"
    names += "phones confidence (input)", "(input)"
    assert found["words"] == [("go", 0.1, 0.4)]
    for name, (_, items) in zip(names, given, strict=True):
        assert [label[:2] for label in found[name]] == [(i[-1], i[0]) for i in items if i[-1]]
    assert found["notes"] == [("one", 0, 1)]


def test_kept_tiers_keep_their_kind_and_unlabelled_boundaries_in_each_utterance(tmp_path):
    given = [
        ("text", [(0, 2, "go"), (2, 4, "go")]),
        ("tones", [(0.25, ""), (3, "L%")]),
        ("comments", [(0, 0.75, ""), (0.75, 4, "")]),
    ]
    short_textgrid(tmp_path / "a.TextGrid", given, end=4)
    utterances = read_recording(recording(tmp_path / "a.wav", 4)).utterances
    write_alignments(tmp_path / "out", utterances, [aligned(0.9)] * 2, {}, Style())
    whole = textgrid.openTextgrid(str(tmp_path / "out/recordings/a.TextGrid"), True)
    for name, items in given:
        assert list(map(tuple, whole.getTier(name).entries)) == items
    second = labels(tmp_path / "out/a-2.TextGrid")
    assert second["tones"] == [("L%", 3, 3)] and second["text"] == [("go", 2, 4)]


@each_format
def test_every_file_of_words_says_that_a_machine_made_them(file_format, tmp_path):
    audio, out = recording(tmp_path / "a.wav", 4), tmp_path / "out"
    utterances = [Utterance(f"u{n}", audio, (), start=2 * n, text="go") for n in range(2)]
    result = aligned(0.9, flags=(Flag("not_typed", 1, 2),))
    style = Style(file_format=file_format, transcribed_by="machine (mine.ckpt)")
    write_alignments(out, utterances, [result] * 2, {}, style)
    files = [path for path in out.rglob("*") if path.is_file()]
    unmarked = {
        p.relative_to(out).as_posix()
        for p in files
        if "machine (mine.ckpt)" not in p.read_text("utf-8")
    }
    assert unmarked == {"ctm.segments", "machine_transcripts/u0.txt", "machine_transcripts/u1.txt"}
    assert len(files) == 13


def test_the_table_begins_with_what_most_needs_checking(tmp_path):
    results = {
        "good": aligned(0.99, 0.98),
        "unsure": aligned(0.99, 0.6),
        "flagged": aligned(0.99, 0.99, 0.99, status="mismatch"),
        "half": aligned(0.99, status="mismatch", flags=(Flag("not_spoken", 1, 1, "on"),)),
        "broken": Transcript(status="unreadable"),
    }
    audio = recording(tmp_path / "a.wav")
    utterances = [Utterance(name, audio, ()) for name in results]
    skipped = [Skipped(audio, "has no transcript", audio=audio)]
    write_alignments(tmp_path, utterances, list(results.values()), {}, Style(), skipped)
    rows = table(tmp_path / "alignment.csv")
    assert [row["id"] for row in rows] == ["broken", "", "half", "flagged", "unsure", "good"]
    assert [row["confidence"] for row in rows] == ["", "", "0.495", "0.99", "0.795", "0.985"]


@each_format
def test_output_beside_the_input_is_resumed_and_never_read_or_overwritten(
    file_format, tmp_path, caplog
):
    def read():
        return [(u.id, u.words) for u in read_corpus(tmp_path).utterances]

    recording(tmp_path / "phones.wav", 4)
    if file_format == "textgrid":
        cues = "".join(f"00:00:0{n},000 --> 00:00:0{n + 2},000\non\n\n" for n in (0, 2))
        (tmp_path / "phones.srt").write_text(cues)
    else:
        short_textgrid(
            tmp_path / "phones.TextGrid", [("text", [(0, 2, "on"), (2, 4, "on")])], end=4
        )
    before, style = read(), Style(file_format=file_format)
    arguments = tmp_path, read_corpus(tmp_path).utterances, [aligned(0.9)] * 2, {}, style
    write_alignments(*arguments)
    with pytest.raises(FileError, match="exists already"):
        check_not_written(tmp_path, style)
    assert read() == before and table(tmp_path / "phones.csv")[0]["phone"] == "g"
    (tmp_path / "alignment.csv").unlink()
    assert read() == before and not caplog.text
    write_alignments(*arguments)


@pytest.mark.parametrize("file_format", ["textgrid", "eaf"])
def test_a_copy_of_the_output_serves_as_a_transcript(file_format, tmp_path):
    utterance = Utterance("a", recording(tmp_path / "a.wav"), (), text="go go")
    style = Style(False, True, file_format, True, "machine (english)")
    write_alignments(tmp_path / "out", [utterance], [aligned(0.9, 0.8)], {}, style)
    shutil.copy(tmp_path / f"out/a{style.suffix}", tmp_path)
    found = read_recording(utterance.audio).utterances
    assert [word for u in found for word in u.words] == ["go", "go"]

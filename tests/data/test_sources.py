"""Whatever could be a transcript is used or reported, and a conflict is never guessed away."""

import csv

import numpy as np
import pytest
import soundfile

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.layouts import read_corpus, read_layout, read_recording
from tests.data.test_layouts import make
from tests.data.test_transcripts import SRT, eaf, said

ANN, BO = [("go on", 0, 2), ("yes", 6, 7)], [("why not", 3, 5)]
TURNS = [("go on", "Ann", 0, 2), ("yes", "Ann", 6, 7), ("why not", "Bo", 3, 5)]
WORDS = [("go", 0, 1), ("on", 1, 2)]


def grid(*tiers, start=0, end=8):
    lines = [f'"ooTextFile" "TextGrid" {start} {end} <exists> {len(tiers)}']
    for name, intervals in tiers:
        lines.append(f'"IntervalTier" "{name}" {start} {end} {len(intervals)}')
        lines += [f'{start + a} {start + b} "{text}"' for text, a, b in intervals]
    return "\n".join(lines)


def with_grid(root, *tiers):
    return make(root, "a.wav", **{"a.TextGrid": grid(*tiers)})


def sound(path, seconds):
    soundfile.write(path, np.zeros(1000 * seconds), 1000)


@pytest.mark.parametrize(
    "name, turn", [("interviewer", BO), ("Bo", BO), ("Interviewer", [("why not", 1, 2)])]
)
@pytest.mark.parametrize("main", ["transcript", "words", "Ann - words"])
def test_a_second_speakers_tier_is_read_beside_a_named_transcript(tmp_path, main, name, turn):
    rows = said(with_grid(tmp_path, (main, ANN), (name, turn)))
    assert " ".join(row[0] for row in rows) == "go on yes why not" and rows[-1][1] == name


@pytest.mark.parametrize(
    "extra",
    [
        ("phrase", [("IP", 0, 2), ("ip", 3, 5)]),
        ("utterance", [("u1", 0, 2), ("u2", 3, 5)]),
        ("breaks", [("4", 0, 2)]),
        ("words", WORDS),
        ("notes", [("a door", 7, 8)]),
    ],
)
def test_a_tier_that_annotates_the_speakers_is_reported_as_unused(tmp_path, extra, caplog):
    assert said(with_grid(tmp_path, ("Ann", ANN), extra, ("Bo", BO), ("words", []))) == TURNS
    assert f'the tier "{extra[0]}" is not used' in caplog.text


def test_tiers_within_a_transcript_are_no_speakers_and_may_share_a_name(tmp_path, caplog):
    others = [("notes", [("x", 0, 1)]), ("notes", [("y", 0, 1)]), ("class", [("verb", 0, 1)])]
    assert said(with_grid(tmp_path, ("words", WORDS), *others)) == [("go on", None, None, None)]
    assert all(f'"{name}" is not used' in caplog.text for name in ("notes", "notes (2)", "class"))


@pytest.mark.parametrize(
    "tiers",
    [
        [("words", WORDS), ("words", [("no", 0, 2)])],
        [("text", ANN), ("sentence", [("go away", 0, 2)])],
        [("Ann", ANN), ("sentence", [("question", 0, 2), ("statement", 6, 7)])],
    ],
)
def test_rival_tiers_are_refused(tmp_path, tiers):
    with pytest.raises(FileError, match="could each be the transcript"):
        read_corpus(with_grid(tmp_path, *tiers))


def test_elans_unused_tiers_are_reported(tmp_path, caplog):
    tiers = {f'TIER_ID="{name}" PARTICIPANT="A"': [(name, 0, 900)] for name in ("tx", "aside")}
    assert said(make(tmp_path, "a.wav", **{"a.eaf": eaf(tiers)})) == [("tx", "A", 0, 0.9)]
    assert '"aside" is not used' in caplog.text


@pytest.mark.parametrize("empty", ["a.txt", "a.lab", "a.wav.txt"])
def test_an_empty_file_does_not_hide_a_transcript(tmp_path, empty, caplog):
    assert said(make(with_grid(tmp_path, ("Ann", ANN), ("Bo", BO)), **{empty: "\n"})) == TURNS
    assert f"{empty}: not used" in caplog.text


@pytest.mark.parametrize(
    "files",
    [
        {"a.TextGrid": grid(("Ann", ANN))},
        {"a.TextGrid": grid(("words", WORDS), ("phones", [("G", 0, 1)]))},
        {"a.srt": SRT},
        {"a.wav.txt": "go on"},
        {"list.csv": "audio,text\na.wav,go on\nb.wav,No!"},
        {"metadata.csv": "a|go on\nb|no"},
        {"wav.scp": "a a.wav\nb b.wav", "text": "a go on\nb no"},
    ],
)
def test_a_recording_whose_transcripts_disagree_is_left_out(tmp_path, files):
    make(tmp_path, "a.wav", "b.wav", **{"a.txt": "check this later", "b.txt": "no"}, **files)
    corpus = read_corpus(tmp_path)
    assert [u.words for u in corpus.utterances] == [("no",)]
    assert [problem.audio.name for problem in corpus.problems] == ["a.wav"]


def test_an_alignment_may_spell_out_its_text(tmp_path):
    words = [("go", 0, 1), ("on", 1, 2), ("two", 2, 3)]
    with_grid(make(tmp_path, **{"a.txt": "Go on, 2"}), ("words", words), ("phones", [("G", 0, 1)]))
    [utterance] = read_corpus(tmp_path).utterances
    assert utterance.text == "Go on, 2" and utterance.phones[0].text == "G"


def test_a_table_of_labels_does_not_replace_the_transcripts(tmp_path, caplog):
    make(tmp_path, "a.wav", **{"info.csv": "file,label,speaker\na.wav,female,ann"})
    assert said(tmp_path) == [("female", "ann", None, None)]
    assert said(make(tmp_path, **{"a.txt": "go on"})) == [("go on", None, None, None)]
    assert "info.csv: not used" in caplog.text


@pytest.mark.parametrize(
    "texts",
    [
        {"wav/A.txt": "go", "wav/a.txt": "no"},
        {"txt/A.txt": "go", "txt/a.txt": "no"},
        {"list.csv": "audio,text\nwav/A,go\nwav/a,no"},
    ],
)
def test_names_that_differ_only_in_case_are_kept_apart(tmp_path, texts):
    if len(list((make(tmp_path, "wav/A.wav", "wav/a.wav", **texts) / "wav").glob("*.wav"))) < 2:
        pytest.skip("the file system ignores case")
    found = {u.audio.name: u.words for u in read_corpus(tmp_path).utterances}
    assert found == {"A.wav": ("go",), "a.wav": ("no",)}


def test_a_parallel_folders_transcript_is_not_lent_to_another_speaker(tmp_path):
    make(tmp_path, "wav/ann/1.wav", "wav/bo/1.wav", "wav/cy/1.wav", **{"txt/ann/1.txt": "go"})
    assert said(tmp_path, problems=2) == [("go", "ann", None, None)]


@pytest.mark.parametrize(
    "start, seconds, times", [(100, 8, (3, 5)), (1, 8, (3, 5)), (1, 20, (4, 6))]
)
def test_a_textgrid_with_preserved_times_is_moved_to_its_extract(tmp_path, start, seconds, times):
    sound(tmp_path / "a.wav", seconds)
    make(tmp_path, **{"a.TextGrid": grid(("Bo", BO), start=start, end=start + 8)})
    assert said(tmp_path) == [("why not", "Bo", *times)]


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.TextGrid", grid(("Bo", BO), start=100, end=108)),
        ("a.srt", SRT.replace("00:00:0", "01:00:0")),
        ("list.csv", "audio,text,start,end\na.wav,go,0,1500"),
    ],
)
def test_times_outside_the_recording_are_reported(tmp_path, name, content):
    sound(tmp_path / "a.wav", 20)
    with pytest.raises(FileError, match="lasts 20 s"):
        read_corpus(make(tmp_path, **{name: content}))


@pytest.mark.parametrize("times", ["from,to", "In,Out", "From (s),To (s)", "time_in,time_out"])
def test_times_speakers_and_splits_are_read_under_other_headings(tmp_path, times):
    rows = "a.wav,go,1,2,p1,train\na.wav,no,3,4,p2,test"
    make(tmp_path, "a.wav", **{"list.csv": f"file,text,{times},participant,set\n{rows}"})
    assert said(tmp_path) == [("go", "p1", 1, 2), ("no", "p2", 3, 4)]
    assert [u.split for u in read_corpus(tmp_path).utterances] == ["train", "test"]


def test_other_columns_are_reported_and_refused_if_they_must_be_times(tmp_path, caplog):
    make(tmp_path, "a.wav", **{"list.csv": "file,text,from,to,set\na.wav,go,ann,bo,A"})
    assert said(tmp_path) == [("go", None, None, None)]
    assert 'not used: "from", "to", "set"' in caplog.text
    make(tmp_path, **{"list.csv": "file,text,von,bis\na.wav,go,1,2\na.wav,no,3,4"})
    with pytest.raises(FileError, match='times under "von", "bis"'):
        read_corpus(tmp_path)


@pytest.mark.parametrize("separator", "\t,;|")
def test_stray_quotes_do_not_join_rows_whose_paths_have_no_suffix(tmp_path, separator):
    content = 'path/text\na/"go on\nb/yes\nc/why not"\nd/"no,\nwell, no"'.replace("/", separator)
    make(tmp_path, *(f"{name}.wav" for name in "abcd"), **{"list.tsv": content})
    assert [row[0] for row in said(tmp_path)] == ["go on", "yes", "why not", "no well no"]


def test_recordings_and_files_that_a_manifest_leaves_out_are_reported(tmp_path, caplog):
    texts = {"list.csv": "audio,text\na.wav,go", "more/list.csv": "audio,text\nb.wav,no"}
    corpus = read_corpus(make(tmp_path, "a.wav", "a.flac", "more/b.wav", **texts))
    assert [problem.audio.name for problem in corpus.problems] == ["b.wav"]
    assert "list.csv: not used" in caplog.text


def test_the_aligner_lists_every_recording_and_never_reads_its_own_output(
    digit_run, digits, tmp_path, capsys
):
    from tests.cli.test_commands import call

    def read():
        corpus = read_layout(tmp_path)
        return corpus.utterances, list(map(str, corpus.problems))

    clip = digits.split("test")[0]
    for name in "abcd":
        (tmp_path / f"{name}.wav").write_bytes(clip.audio.read_bytes())
    cue = f"00:00:00,000 --> 00:00:01,500\n{clip.words[0]}\n\n"
    make(tmp_path, **{"a.txt": clip.words[0], "b.srt": cue * 2, "c.TextGrid": "damaged"})
    before = read()
    assert call(capsys, "align", digit_run / "model.ckpt", tmp_path, tmp_path)[0] == 1
    with open(tmp_path / "alignment.csv", encoding="utf-8", newline="") as file:
        rows = [(row["id"], row["status"] == "no_transcript") for row in csv.DictReader(file)]
    assert rows[:2] == [("c", True), ("d", True)]
    assert sorted(rows[2:]) == [("a", False), ("b", False), ("b-2", False)]
    assert read() == before and len(read_recording(tmp_path / "b.wav").utterances) == 2
    with pytest.raises(FileError, match="is an output of"):
        read_corpus(tmp_path / "flags.csv")
    (tmp_path / "alignment.csv").unlink()
    assert read() == before


def test_an_only_transcript_that_is_empty_is_reported_unless_it_marks_silence(tmp_path):
    corpus = read_corpus(make(tmp_path, "a.wav", "b.wav", **{"a.txt": " \n", "b.txt": "<sil>"}))
    assert [(u.id, u.words) for u in corpus.utterances] == [("b", ())]
    assert [(p.id, p.cause.partition(":")[0]) for p in corpus.problems] == [("a", "is empty")]


@pytest.mark.parametrize("times", ["00:00:01:12,00:00:02:00", "1.5s,2 s", "0m1s,0m2s"])
def test_times_in_a_form_that_is_not_read_do_not_become_whole_recordings(tmp_path, times):
    make(tmp_path, "a.wav", **{"m.csv": f"audio,text,In,Out\na.wav,go,{times}\na.wav,on,{times}"})
    with pytest.raises(FileError, match='perhaps times under "In"'):
        read_corpus(tmp_path)


def read_call(root, gains, row, heading="channel"):
    """Read one row of a call in which two voices take turns, mixed into channels by `gains`."""
    noise, voices = np.random.default_rng(0).normal(0, 0.1, (3, 16000)), np.zeros((16000, 2))
    voices[:8000, 0], voices[8000:, 1] = noise[0, :8000], noise[0, 8000:]
    voices *= np.sin(np.arange(16000) / 400)[:, None] ** 2  # syllables
    soundfile.write(root / "a.wav", voices @ gains + 1e-3 * noise[1:].T, 8000)
    make(root, **{"m.csv": f"audio,text,{heading},start,end\na.wav,go,{row}"})
    return [u.channel for u in read_corpus(root).utterances]


@pytest.mark.parametrize(
    ("gains", "row", "channels"),
    [
        ([[1, 0], [1, 0]], "1,,", [0]),
        ([[0, 1], [0, 1]], "1,,", [1]),
        ([[1, 1], [1, 1]], "1,,", [1]),
        ([[1, 0.1], [0.1, 1]], "1,0,1", [0]),
        ([[1, 0.1], [0.1, 1]], "1,1,2", [1]),
        ([[1, 0], [0, 1]], "A,,", [0]),
        ([[1, 0], [0, 1]], "2,,\na.wav,on,B,,", [1, 1]),
    ],
)
def test_the_audio_shows_what_channel_1_means(tmp_path, gains, row, channels):
    assert read_call(tmp_path, gains, row) == channels


@pytest.mark.parametrize("gains", [[[1, 0], [0, 1]], [[1, 0], [0, 0.05]], [[1, 0.1], [0.1, 1]]])
def test_channel_1_is_refused_if_either_channel_could_be_meant(tmp_path, gains):
    with pytest.raises(FileError, match="from 0 or from 1: write A"):
        read_call(tmp_path, gains, "1,,")
    assert read_call(tmp_path, gains, "1,,", "channel_selector") == [1]


@pytest.mark.parametrize(
    ("lines", "speakers"),
    [
        (["Ann Lee", "Ek, Bo (Guest)", "Ann Lee"], ["Ann Lee", "Ann Lee", "Ek, Bo (Guest)"]),
        (["Thank you", "New York", "Thank you"], [None] * 3),
    ],
)
def test_a_name_above_every_cue_is_its_speaker(tmp_path, lines, speakers):
    cues = (f"0:0:{n}.0 --> 0:0:{n}.5\n{line}\ngo on\n" for n, line in enumerate(lines))
    found = said(make(tmp_path, "a.wav", **{"a.txt": "".join(cues)}))
    assert [row[1] for row in found] == speakers
    assert all((row[0] == "go on") == bool(row[1]) for row in found)


def test_the_aligners_ctm_files_are_not_reported_as_unused(tmp_path, caplog):
    table = "id,audio,status,score,problem\n"
    said(make(tmp_path, "a.wav", **{"a.txt": "go", "alignment.csv": table, "words.ctm": "a"}))
    assert "words.ctm" not in caplog.text

import shlex
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.text.writers import write_textgrid
from seqmodels.data.utterance import Segment

JUNK = dict.fromkeys([".DS_Store", "yes/._a.wav", "__MACOSX/no/a.wav", "no/Thumbs.db"], "\0")


def make(root, *recordings, **texts):
    for name, content in (dict.fromkeys(recordings, "") | texts).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content, "utf-8")
    return root


def rows(corpus, problems=0):
    assert len(corpus.problems) == problems, corpus.problems
    assert all(utterance.audio.exists() for utterance in corpus.utterances)
    return {u.id: (" ".join(u.words), u.speaker, u.split) for u in corpus.utterances}


def test_a_folder_per_label_keeps_odd_names_apart_and_ignores_junk(tmp_path):
    clips = ["yes/a.wav", "yes/a.flac", "no/a.wav", "Go_on/é 1.2.WAV", "test/bo_nohash_0.wav"]
    make(tmp_path, *clips, "_background_noise_/hum.wav", **JUNK, **{"README.txt": "words"})
    (tmp_path / "yes" / "loop").symlink_to(tmp_path)
    assert rows(read_corpus(tmp_path)) == {
        "yes/a": ("yes", None, None),
        "yes/a-2": ("yes", None, None),
        "no/a": ("no", None, None),
        "Go_on/é_1.2": ("go on", None, None),
        "test/bo_nohash_0": ("test", "bo", None),
    }


def test_label_folders_may_be_inside_split_folders(tmp_path):
    make(tmp_path, "train/up/1_a_1.wav", "train/down/2_a_1.wav", "test/up/1_a_2.wav")
    assert sorted(rows(read_corpus(tmp_path)).values()) == [
        ("down", None, "train"),
        ("up", None, "test"),
        ("up", None, "train"),
    ]


def test_transcripts_beside_audio_take_speakers_from_folders(tmp_path):
    texts = {"dev/a.lab": "One,\ntwo", "bo/a.b.TXT": "1 2 3", "bo/c.wav.txt": "0.0\t1.5\tthree"}
    make(tmp_path, "dev/a.wav", "bo/a.b.wav", "bo/c.wav", "bo/bare.wav", "dev/lost.lab", **texts)
    corpus = read_corpus(tmp_path)
    assert rows(corpus, problems=2) == {
        "dev/a": ("one two", "dev", None),
        "bo/a.b": ("1 2 3", "bo", None),
        "bo/c": ("three", "bo", None),
    }
    assert [problem.path.name for problem in corpus.problems] == ["bare.wav", "lost.lab"]


def test_a_tier_of_words_is_one_utterance_with_its_phones(tmp_path):
    words = [Segment("sil", 0, 0.1), Segment("Go", 0.1, 0.5), Segment("on", 0.5, 1)]
    phones = (Segment("G", 0.1, 0.2), Segment("OW", 0.2, 0.5))
    write_textgrid(tmp_path / "a.TextGrid", 1, {"words": words, "phones": phones})
    [utterance] = read_corpus(make(tmp_path, "a.wav")).utterances
    assert (utterance.words, utterance.phones, utterance.start) == (("go", "on"), phones, None)


def test_each_interval_of_a_speakers_tier_is_an_utterance(tmp_path):
    tiers = {"ann": [Segment("go on", 1, 2)], "bo": [Segment("no", 3, 4)]}
    write_textgrid(tmp_path / "a.TextGrid", 5, tiers | {"phones": [Segment("N", 3.25, 3.5)]})
    ann, bo = read_corpus(make(tmp_path, "a.wav")).utterances
    assert (ann.words, ann.speaker, ann.start, ann.end) == (("go", "on"), "ann", 1, 2)
    assert (bo.speaker, bo.phones) == ("bo", (Segment("N", 0.25, 0.5),)) and ann.id != bo.id


@pytest.mark.parametrize("rate, numbered_at", [(16000, 16000), (8000, 16000), (8000, 8000)])
def test_timit_gives_words_speakers_splits_and_phones_in_seconds(tmp_path, rate, numbered_at):
    for stem in ("TRAIN/DR1/FAB0/SX1", "TEST/DR2/MCD0/SX1"):
        phones = f"0 {numbered_at // 4} h#\n{numbered_at // 4} {numbered_at} sh\n"
        texts = {f"{stem}.TXT": f"0 {numbered_at} She had.\n", f"{stem}.PHN": phones}
        make(tmp_path, f"{stem}.WAV.wav", **texts)
        soundfile.write(tmp_path / f"{stem}.WAV", np.zeros(rate), rate, format="NIST")
    corpus = read_corpus(tmp_path)
    assert rows(corpus) == {
        "TRAIN/DR1/FAB0/SX1": ("she had", "FAB0", "train"),
        "TEST/DR2/MCD0/SX1": ("she had", "MCD0", "test"),
    }
    assert corpus.utterances[0].phones == (Segment("h#", 0, 0.25), Segment("sh", 0.25, 1))


def test_librispeech_gives_speakers_and_splits(tmp_path):
    a, b = "train-clean-100/19/198/19-198", "dev-other/7/1/7-1"
    texts = {f"{a}.trans.txt": "19-198-0000 IT'S ON", f"{b}.trans.txt": "7-1-0000 NO"}
    make(tmp_path, f"{a}-0000.flac", f"{a}-0001.flac", f"{b}-0000.wav", **texts)
    assert rows(read_corpus(tmp_path), problems=1) == {
        "19-198-0000": ("it's on", "19", "train"),
        "7-1-0000": ("no", "7", "valid"),
    }


def test_sphinx_rows_are_matched_by_id_and_its_files_are_picked_up(tmp_path):
    texts = {
        "etc/x_train.transcription": "<s> A(2) GO </s> (u1)\nNO (u2)\nNO ID\n",
        "etc/x_train.fileids": "bo/u2\nann/u1\nann/u3\n",
    }
    make(tmp_path, "wav/ann/u1.sph", "wav/bo/u2.wav", "etc/x.dic", "etc/x.lm.gz", **texts)
    corpus = read_corpus(tmp_path)
    assert rows(corpus, 2) == {"u1": ("a go", "ann", "train"), "u2": ("no", "bo", "train")}
    assert (corpus.lexicon.name, corpus.language_model.name) == ("x.dic", "x.lm.gz")


def test_kaldi_files_may_be_unsorted_and_a_transcript_empty(tmp_path):
    texts = {
        "data/train/wav.scp": "r1 audio/long one.wav\n",
        "data/train/segments": "u2 r1 1,5 -1\nu1 r1 0 1.5\nu3 r9 0 1\nu4 r1 0 1\n",
        "data/train/text": "u2\nu3 lost\nu1 Go on\nu4 one\nu4 two\nu5 no segment\n",
        "data/train/utt2spk": "u1 ann\nu2 bo\n",
        "data/train/split2/1/wav.scp": "r1 audio/long one.wav\n",
        "data/test/wav.scp": f"u1 {tmp_path}/audio/b.wav\n",
        "data/test/text": "u1 no\n",
    }
    corpus = read_corpus(make(tmp_path, "audio/long one.wav", "audio/b.wav", **texts) / "data")
    assert list(rows(corpus, problems=4).values()) == [
        ("no", None, "test"),
        ("go on", "ann", "train"),
        ("", "bo", "train"),
    ]
    assert [(u.start, u.end) for u in corpus.split("train")] == [(0, 1.5), (1.5, None)]
    places = {(problem.path.name, problem.line) for problem in corpus.problems}
    assert places == {("segments", 3), ("segments", 4), ("text", 5), ("text", 6)}


def test_a_segment_that_ends_just_past_its_audio_is_clipped_with_a_note(tmp_path, caplog):
    soundfile.write(tmp_path / "a.wav", np.full(8000, 0.5), 8000)
    make(tmp_path, **{"wav.scp": "r a.wav", "text": "u one", "segments": "u r 0.5 1.03"})
    [utterance] = read_corpus(tmp_path).utterances
    samples, _ = read_audio(utterance.audio, None, utterance.start, utterance.end)
    assert (len(samples), utterance.end) == (4000, 1) and "a.wav" in caplog.text


def test_a_command_in_wav_scp_runs_only_when_asked(tmp_path):
    mark, source = (shlex.quote(str(tmp_path / name)) for name in ("ran", "a.wav"))
    wav_scp = f"u1 a.wav\nu2 touch {mark}; cat {source} |\nu3 exit 3 |\n"
    make(tmp_path, **{"a.wav": "sound", "text": "u1 a\nu2 b\nu3 c", "wav.scp": wav_scp})
    corpus = read_corpus(tmp_path)
    assert list(rows(corpus, problems=2)) == ["u1"] and not (tmp_path / "ran").exists()
    assert "--allow-commands" in corpus.problems[0].cause

    for content in ("sound", "changed"):
        (tmp_path / "a.wav").write_text(content)
        corpus = read_corpus(tmp_path, allow_commands=True)
        assert corpus.utterances[1].audio.read_text() == content
        assert "status 3" in corpus.problems[0].cause


def test_a_folder_may_hold_one_manifest_or_one_for_each_split(tmp_path):
    texts = {"train.csv": "audio,text\na.wav,one", "scores.csv": "name,score\nann,3"}
    make(tmp_path, "a.wav", "lexicon.txt", "lexiconp.txt", **texts)
    assert rows(read_corpus(tmp_path)) == {"a": ("one", None, None)}
    assert read_corpus(tmp_path / "train.csv").lexicon == tmp_path / "lexicon.txt"
    make(tmp_path, "test/b.wav", **{"test/metadata.csv": "file_name,text\nb.wav,two"})
    assert rows(read_corpus(tmp_path)) == {
        "a": ("one", None, "train"),
        "test/b": ("two", None, "test"),
    }


@pytest.mark.parametrize(
    "files, cause",
    [
        ({}, "no recordings"),
        ({"wav/a.wav": ""}, "no transcripts"),
        ({"train/a.wav": "", "test/a.wav": ""}, "no transcripts"),
        ({"ann/a.wav": "", "bo/a.wav": "", "list.csv": "ann/a.wav,one"}, "list.csv: has no header"),
        ({"old.csv": "audio,text\na,b", "new.csv": "audio,text\na,b"}, "new.csv, old.csv"),
        ({"ann/a.wav": "", "bo/b.wav": "", "all.txt": "a one\nb two"}, "all.txt: seems to give"),
        ({"ann/a.wav": "", "bo/b.wav": "", "etc/P": '( a "x" )\n( b "y" )'}, "P: seems to give"),
        ({"ann/a.wav": "", "bo/b.wav": "", "words.xlsx": ""}, "words.xlsx: is a workbook"),
        ({"wav.scp": "u1 a.wav"}, "text: no such file"),
    ],
)
def test_a_folder_with_an_ambiguous_layout_raises(tmp_path, files, cause):
    with pytest.raises(FileError, match=cause):
        read_corpus(make(tmp_path, **files))


@pytest.mark.parametrize(
    "content", ["audio\ttext\nann/a.wav\tgo\nbo/b.wav\tno", "ann/a.wav|go\nbo/b.wav|no"]
)
def test_a_manifest_may_be_any_text_file_of_the_folder(tmp_path, content):
    make(tmp_path, "ann/a.wav", "bo/b.wav", **{"Sheet 1.txt": content, "other.txt": "\0"})
    assert [u.words for u in read_corpus(tmp_path).utterances] == [("go",), ("no",)]


def test_a_list_of_names_alone_leaves_folders_as_labels(tmp_path):
    make(tmp_path, "go/a.wav", "no/b.wav", **{"testing_list.txt": "go/a.wav\nno/b.wav"})
    assert [u.words for u in read_corpus(tmp_path).utterances] == [("go",), ("no",)]


LISTINGS = [
    {"wav.scp": "r{n}{gap}u{n}.wav", "segments": "u{n} r{n}{gap}0 1e0", "text": "u{n}{gap}{text}"},
    {"a.transcription": "<s>{gap}{text} </s>{gap}(u{n})", "a.fileids": "u{n}{gap}"},
    {"1-2.trans.txt": "u{n}{gap}{text}"},
]


@settings(max_examples=20)
@given(
    st.lists(st.lists(st.text("aé7", min_size=1), max_size=3).map(tuple), min_size=1, max_size=3),
    st.sampled_from(LISTINGS),
    st.sampled_from([" ", "\t", "  "]),
    st.randoms(),
)
def test_any_lines_are_matched_by_id_in_any_order(tmp_path_factory, texts, forms, gap, random):
    root = make(tmp_path_factory.mktemp("ids"), *(f"u{n}.wav" for n in range(len(texts))))
    for name, form in forms.items():
        lines = [form.format(n=n, gap=gap, text=gap.join(own)) for n, own in enumerate(texts)]
        make(root, **{name: "\n".join(random.sample(lines, len(lines)))})
    found = {u.audio.name: u.words for u in read_corpus(root).utterances}
    assert found == {f"u{n}.wav": own for n, own in enumerate(texts)}


def test_reading_a_corpus_does_not_import_torch():
    code = "import sys, seqmodels.data.corpora; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

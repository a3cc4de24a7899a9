"""Corpora as other toolkits lay them out."""

import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.text.words import split_words
from tests.data.test_layouts import make, rows

RECORDING = {
    "id": "call",
    "sources": [{"type": "file", "channels": [0, 1], "source": "audio/call.wav"}],
    "sampling_rate": 8000,
    "duration": 9.0,
}
SUPERVISION = {"id": "u", "recording_id": "call", "start": 1.5, "duration": 2, "channel": 1}
SUPERVISION |= {"text": "Go on.", "speaker": "ann"}


def lines(*objects):
    return "".join(json.dumps(row) + "\n" for row in objects)


@pytest.mark.parametrize(
    "content, speaker",
    [
        ('a|"No. 1, he|"Number one, he\nb|Go on"|Go on"\n', None),
        ("a|Number one he|\nb|go on|\n", None),
        ("a|Number one he\n\nb|go on\n", None),
        ('"a"|"No. 1, ""he"""|"Number one, ""he"""\n"b"|"go on"|"go on"\n', None),
        ('sep=,\na,"No. 1, he","Number one, he"\nb,go on,go on\n,,\n', None),
        ("ID|raw|normalised\na|No. 1 he|Number one he\nb|go on|go on", None),
        ('a|Number one, he\n"b|""go on""",', None),
        ("a|7|Number one he\nb|7|go on\n", "7"),
        ("a|Number one he|7\nb|go on|7\n", "7"),
    ],
)
def test_ljspeech_metadata_gives_the_normalised_text(tmp_path, content, speaker):
    make(tmp_path, "wavs/a.wav", "wavs/b.wav", **{"metadata.csv": content})
    expected = {"a": ("number one he", speaker, None), "b": ("go on", speaker, None)}
    assert rows(read_corpus(tmp_path)) == rows(read_corpus(tmp_path / "metadata.csv")) == expected


@given(st.lists(st.text("aé7 ,;\"'", max_size=9).map("a {} b".format), min_size=1, max_size=4))
def test_any_text_in_ljspeech_metadata_is_kept(tmp_path_factory, texts):
    content = "".join(f"u{n}|{text.upper()}|{text}\n" for n, text in enumerate(texts))
    root = make(tmp_path_factory.mktemp("bars"), "wavs/u0.wav", **{"metadata.csv": content})
    assert [u.words for u in read_corpus(root).utterances] == list(map(split_words, texts))


@pytest.mark.parametrize(
    "content",
    [
        "ID,duration,wav,spk_id,wrd\nu,1.0,{data_root}/a.wav,ann,GO ON",
        '{\n"u": {\n"wav": "$data_root/a.wav", "words": "go on", "spk_id": "ann"}\n}',
        lines({"key": "a", "wav": "a.wav", "txt": "go on", "speaker": "ann"}),
        "id\taudio\tn_frames\ttgt_text\tspeaker\nu\ta.wav\t8000\tgo on\tann",
        "audio_file|text|speaker_name\na.wav|go on|ann",
        lines({"audio": {"path": "a.wav"}, "normalized_text": "go on", "speaker_id": "ann"}),
        '"audio";"text";"speaker"\n"1";"a.wav";"go on";"ann"',
    ],
    ids=["speechbrain", "speechbrain json", "wenet", "fairseq", "coqui", "hugging face", "r"],
)
def test_other_toolkits_headings_are_known(tmp_path, content):
    make(tmp_path, "a.wav", **{"list.json": content})
    assert list(rows(read_corpus(tmp_path)).values()) == [("go on", "ann", None)]


@pytest.mark.parametrize(
    "content",
    [
        "wav,wrd,duration,start,stop\na.wav,go,1.5,8000,32000",
        '{"u": {"wav": {"file": "a", "start": 8000, "stop": 32000}, "wrd": "go", "duration": 1.5}}',
    ],
)
def test_times_in_samples_are_detected_from_the_duration(tmp_path, content):
    make(tmp_path, **{"a.csv": content})
    [utterance] = read_corpus(tmp_path).utterances
    assert (utterance.start, utterance.end) == (0.5, 2)


@pytest.mark.parametrize("given_as", ["", "cuts.jsonl", "supervisions.jsonl", "recordings.jsonl"])
def test_lhotses_manifests_give_times_channels_and_speakers(tmp_path, given_as):
    cut = {"id": "c", "start": 1.0, "duration": 4, "channel": 1, "recording": RECORDING}
    texts = {
        "data/recordings.jsonl": lines(RECORDING),
        "data/supervisions.jsonl": lines(SUPERVISION, SUPERVISION | {"recording_id": "lost"}),
        "data/cuts.jsonl": lines(
            cut | {"supervisions": [SUPERVISION | {"start": 0.5}]}, {"id": "m", "tracks": []}
        ),
    }
    corpus = read_corpus(make(tmp_path, "audio/call.wav", **texts) / "data" / given_as)
    assert rows(corpus, problems=1) == {"u": ("go on", "ann", None)}
    assert [(u.start, u.end, u.channel) for u in corpus.utterances] == [(1.5, 3.5, 1)]
    assert corpus.problems[0].line == 2


def test_lhotses_gzipped_manifests_give_their_splits_and_run_no_command_unasked(tmp_path):
    command = {"sources": [{"type": "command", "channels": [1], "source": "touch ran"}]}
    for name, changes in {"train": {}, "test-other": {}, "dev": command}.items():
        said = SUPERVISION | {"start": len(name)}
        for kind, row in ("recordings", RECORDING | changes), ("supervisions", said):
            (tmp_path / f"x_{kind}_{name}.jsonl.gz").write_bytes(gzip.compress(lines(row).encode()))
    corpus = read_corpus(make(tmp_path, "audio/call.wav"))
    assert [u.split for u in corpus.utterances] == ["test", "train"]
    assert "--allow-commands" in corpus.problems[0].cause


def test_a_kaldi_recipe_gives_each_utterance_once_in_its_own_split(tmp_path):
    folders = {
        "train": "abc",
        "train_2kshort": "a",
        "train_dev": "c",
        "train_nodev": "ab",
        "all": "abcd",
        "test": "d",
        "test_hires": "d",
        "local/data": "abcde",
        "train/split2/1": "a",
    }
    for folder, names in folders.items():
        texts = {"wav.scp": "{0} audio/{0}.wav\n", "text": "{0} say {0}\n"}
        make(
            tmp_path / "data" / folder,
            **{k: "".join(map(v.format, names)) for k, v in texts.items()},
        )
    corpus = read_corpus(make(tmp_path, *(f"audio/{name}.wav" for name in "abcde")) / "data")
    splits = {name: split for name, (*_, split) in rows(corpus).items()}
    assert splits == {"a": "train", "b": "train", "c": "valid", "d": "test"}


def test_each_test_set_keeps_its_name(tmp_path):
    for number, part in enumerate(["train-clean-5", "test-clean", "test-other"]):
        stem = f"{part}/{number}/1/{number}-1"
        make(tmp_path, f"{stem}-0.flac", **{f"{stem}.trans.txt": f"{number}-1-0 NO"})
    assert [u.subset for u in read_corpus(tmp_path).split("test")] == ["test-clean", "test-other"]
    make(tmp_path, **{"list.csv": "audio,text,split\na.wav,no,Test-Other"})
    assert [u.subset for u in read_corpus(tmp_path).split("test")] == ["test-other"]


@pytest.mark.parametrize(
    "times",
    [
        "onset,offset\n1.5,2",
        "tmin,tmax\n1.5,2",
        "segment_start,segment_end\n1.5,2",
        "Begin Time - msec,End Time - msec\n1500,2000",
        "Begin Time - hh:mm:ss.ms,End Time - hh:mm:ss.ms\n00:00:01.500,00:00:02.000",
    ],
)
def test_other_programs_headings_of_times_are_known(tmp_path, times):
    make(tmp_path, **{"a.csv": "file,text," + times.replace("\n", "\na.wav,go,")})
    assert [(u.start, u.end) for u in read_corpus(tmp_path).utterances] == [(1.5, 2)]


def test_lhotses_splits_may_share_recordings_and_supervisions(tmp_path):
    other = SUPERVISION | {"id": "v", "start": 4, "channel": 1.0}
    texts = {
        "recordings.JSONL": lines(RECORDING),
        "supervisions_train.jsonl": lines(SUPERVISION, other),
        "supervisions_train-shuffled.jsonl": lines(other, SUPERVISION),
        "supervisions_test.jsonl": lines(other),
    }
    corpus = read_corpus(make(tmp_path, "audio/call.wav", **texts))
    assert {u.id: u.split for u in corpus.utterances} == {"u": "train", "v": "test"}


@given(st.lists(st.integers(0, 4000), min_size=1, max_size=3), st.integers(1, 4000), st.booleans())
def test_any_cuts_around_a_supervision_give_it_once(tmp_path_factory, cuts, ms, is_listed):
    heard = SUPERVISION | {"channel": [0, 1] if is_listed else 1}
    cut = {"id": "c", "channel": 1, "recording": RECORDING}
    content = lines(
        *(
            cut | {"start": at / 1000, "supervisions": [heard | {"start": (ms - at) / 1000}]}
            for at in cuts
        )
    )
    root = make(tmp_path_factory.mktemp("cuts"), "audio/call.wav", **{"cuts.jsonl": content})
    [utterance] = read_corpus(root).utterances
    assert (utterance.start, utterance.channel) == (ms / 1000, 1)

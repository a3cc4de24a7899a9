"""Every parser gives a result or our own error, for noise and for damaged copies of a good file."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmodels.aligner.accuracy import read_phone_map
from seqmodels.base.errors import FileError
from seqmodels.cli.compare import read_hypotheses
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.features.huggingface import read_json
from seqmodels.graphs.lexicon import read_lexicon
from tests.data.test_toolkits import RECORDING, SUPERVISION, lines
from tests.data.test_transcripts import SRT, VTT, eaf

GRID = b'"ooTextFile" "TextGrid" 0 2 <exists> 2\n' + b"".join(
    b'"IntervalTier" "%s" 0 2 2\n0 1 "a"\n1 2 "b"\n' % name for name in (b"ann", b"phones")
)
CORPORA = [
    {"a.csv": b'audio,text,speaker,split,start,end\na.wav,"a, b",ann,train,0.5,1\nb,c,,,,\n'},
    {"a.jsonl": b'{"id": "u", "audio": "a.wav", "text": ["a"], "offset": 1, "duration": 2}\n' * 2},
    {"wav.scp": b"r a.wav\n", "text": b"u a b\n", "segments": b"u r 0 1\n", "utt2spk": b"u ann\n"},
    {"a.transcription": b"<s> A </s> (u)\nB (v)\n", "a.fileids": b"ann/u\nann/v\n"},
    {"1-2.trans.txt": b"1-2-0 A B\n1-2-1 C\n"},
    {"a.txt": b"0 16000 A b.\n", "a.phn": b"0 100 h#\n100 16000 a\n"},
    {"a.TextGrid": GRID},
    {"a.srt": SRT.encode()},
    {"a.vtt": VTT.encode()},
    {"a.eaf": eaf({'TIER_ID="a"': [("a", 0, 9)], 'TIER_ID="tx"': [("b", "a00")]}).encode()},
    {"metadata.csv": b"a|A 1|a one\nb|ann|b\n"},
    {"b.csv": b"wav,wrd,channel,start,stop,duration\na.wav,a,1,0,8000,1\n"},
    {
        "recordings.jsonl": lines(RECORDING).encode(),
        "supervisions.jsonl": lines(SUPERVISION).encode(),
    },
    {
        "cuts.jsonl": lines(
            {"id": 1, "start": 0, "supervisions": [SUPERVISION], "recording": RECORDING}
        ).encode()
    },
    {"lexicon.txt": b"word\tphones\nA(2)\t0.5\tAH0 B # note\nb\t1\tB\n"},
]
PIECES = [
    *(bytes([byte]) for byte in b"\0\r\n\t \"',;|#()[]{}:/\\~.-09\xff"),
    *rb"\ud800 \u0000 null true 1e999 -1 ../ ~x/ 1:2:3".split(),
    *(b"\x1f\x8b", b"\xff\xfe", b"\xef\xbb\xbf", "²٣\u00a0".encode()),
    *(piece * 5000 for piece in (b"9", b"[", b"a", b'"', b" ", b"a/")),
]
EDIT = st.tuples(st.integers(0, 700), st.integers(0, 8), st.sampled_from(PIECES))


def damaged(data, edits):
    for place, length, piece in edits:
        place %= len(data) + 1
        data = data[:place] + piece + data[place + length :]
    return data


@pytest.mark.parametrize("files, name", [(files, name) for files in CORPORA for name in files])
def test_any_bytes_give_a_result_or_our_own_error(tmp_path, files, name):
    for other, content in (files | {"a.wav": b""}).items():
        (tmp_path / other).write_bytes(content)

    def read():
        return read_lexicon(tmp_path / name) if name == "lexicon.txt" else read_corpus(tmp_path)

    @settings(max_examples=100)
    @given(st.binary() | st.lists(EDIT, max_size=4).map(lambda edits: damaged(files[name], edits)))
    def survives(data):
        (tmp_path / name).write_bytes(data)
        with contextlib.suppress(FileError):
            read()

    read()
    survives()


LABELS = st.lists(st.text("aSə@:{", min_size=1), min_size=1, max_size=3).map(tuple)


@given(
    st.dictionaries(LABELS, st.sampled_from(["CH", "AA1", "ə"])),
    st.sampled_from(["{} {}", "{}\t{}", "{},{}", "{};{};", "{} , {}", '"{}","{}"']),
    st.lists(EDIT, max_size=2),
)
def test_any_phone_map_is_read_however_it_was_saved(tmp_path_factory, mapping, form, edits):
    rows = [form.format(ours, " ".join(theirs)) for theirs, ours in mapping.items()]
    content = "\n".join(["# ours, theirs", *rows]).encode()
    (path := tmp_path_factory.mktemp("map") / "a").write_bytes(content)
    assert read_phone_map(path) == mapping
    path.write_bytes(damaged(content, edits))
    with contextlib.suppress(FileError):
        read_phone_map(path)


@given(st.binary() | st.lists(EDIT, max_size=3))
def test_any_bytes_give_a_published_models_settings_or_our_own_error(tmp_path_factory, drawn):
    good = b'{"model_type": "wav2vec2", "conv_dim": [4, 4], "do_normalize": true}'
    path = tmp_path_factory.getbasetemp() / "config.json"
    path.write_bytes(drawn if isinstance(drawn, bytes) else damaged(good, drawn))
    with contextlib.suppress(FileError):
        assert isinstance(read_json(path), dict)


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.lists(EDIT, max_size=3))
def test_any_hypotheses_are_read_or_give_our_own_error(tmp_path_factory, encoding, edits):
    content = '[{"id": "u", "reference": "é b", "hypothesis": ""}]'.encode(encoding)
    (path := tmp_path_factory.getbasetemp() / "logs/hypotheses.json").parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    assert read_hypotheses(path.parents[1]) == (["u"], [("é", "b")], [()])
    path.write_bytes(damaged(content, edits))
    with contextlib.suppress(FileError):
        read_hypotheses(path.parents[1])

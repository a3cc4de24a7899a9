import csv
import io
import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.layouts import read_corpus

HEADER = ["audio", "text", "speaker", "split", "start", "end"]
ROWS = [
    ["clips/é 1.wav", "Seven two", "José", "train", "0.5", "1.25"],
    ["clips/b.wav", "007", "NA", "test", "1200.5", "1300"],
    ["clips/c.wav", "null", "007", "valid", "", ""],
]
EXPECTED = [
    ("clips/é_1", ("seven", "two"), "José", "train", 0.5, 1.25),
    ("clips/b", ("007",), "NA", "test", 1200.5, 1300),
    ("clips/c", ("null",), "007", "valid", None, None),
]


def table(separator, header=HEADER, cell=str):
    return "".join(separator.join(map(cell, row)) + "\n" for row in [header, *ROWS])


OBJECTS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
CSV = table(",")
SAVED = {
    "csv": CSV,
    "tsv": table("\t"),
    "pipes": table("|"),
    "decimal commas": table(";").replace(".5", ",5").replace(".25", ",25"),
    "quoted and padded": table(" , ", cell='"{}"'.format),
    "title": "sep=,\nMy recordings, audio and text\n,,,\n" + CSV,
    "blank rows and columns": CSV.replace("\n", ",,\n,,,,,\n\n"),
    "joined files": CSV.replace("clips/b", ",".join(HEADER) + "\n# more\nclips/b"),
    "other headings": table(
        ",", ["File Name", "SENTENCE", "speaker_id", "Split", "Begin", "End (s)"]
    ),
    "other split names": CSV.replace("valid", "Dev").replace("train", "TRAINING"),
    "missing values": CSV.replace("valid,,", "valid,NA,NA"),
    "windows paths": CSV.replace("clips/", "CLIPS\\"),
    "decomposed": unicodedata.normalize("NFD", CSV),
    "clock and thousands": CSV.replace("1200.5", '"1,200.5"').replace("1300", "21:40"),
    "line break in a cell": CSV.replace("Seven two", '"Seven,\ntwo"'),
    "stray quotes": table("\t").replace("Seven", '"Seven').replace("null", 'null"'),
    "json lines": "// exported\n" + "\n".join(map(json.dumps, OBJECTS)).replace('"0.5"', "0.5"),
    "json array": json.dumps([row | {"notes": "x" * 3000} for row in OBJECTS], indent=2),
    "json data": json.dumps({"version": 1, "data": OBJECTS}),
    "json columns": json.dumps({h: dict(enumerate(row[h] for row in OBJECTS)) for h in HEADER}),
    "markup": CSV.replace("Seven two", "<p><b>Se</b>ven<br/>&#116;wo&nbsp;</p>"),
    "colours": json.dumps(OBJECTS).replace("Seven", "\\u001b[32mSeven\\u001b[0m"),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "list.csv").write_text(content, "utf-8")
        return read_corpus(tmp_path / "list.csv")

    return read


@pytest.mark.parametrize("way", SAVED)
def test_a_manifest_is_the_same_however_it_was_saved(tmp_path, read, way):
    (tmp_path / "clips").mkdir()
    for row in ROWS:
        (tmp_path / row[0]).touch()
    corpus = read(SAVED[way])
    assert not corpus.problems
    assert [
        (u.id, u.words, u.speaker, u.split, u.start, u.end) for u in corpus.utterances
    ] == EXPECTED
    assert all(utterance.audio.exists() for utterance in corpus.utterances)


@pytest.mark.parametrize(
    "row, cause",
    [
        ("x.wav,one, two,ann,train,0,1", "7 cells under 6 headings"),
        (",one,ann,train,0,1", "names no audio"),
        ("x.wav", "has no text"),
        ("x.wav,one,ann,tset,0,1", '"tset" is not train'),
        ("x.wav,one,ann,train,soon,1", '"soon", is not a time'),
        ("x.wav,one,ann,train,n/a,1", 'the start is "n/a"'),
        ("x.wav,one,ann,train,1,NaN", 'the end is "NaN"'),
        ("clips/c.wav,one,ann,train,NA,NA", 'the start is "NA"'),
        ("x.wav,one,ann,train,2,1", "not after the start"),
        ("x.wav,one,ann,train,-2,1", "negative"),
        ('x.wav,one,ann,train,0,"1,234"', "ambiguous"),
        ("Total,,,,1201,1301.25", "not an audio file"),
    ],
)
def test_a_bad_row_is_named_by_line_and_the_others_are_kept(read, row, cause):
    corpus = read(CSV.replace("clips/b", row + "\nclips/b"))
    assert len(corpus.utterances) == 3
    [problem] = corpus.problems
    assert problem.line == 3 and cause in problem.cause


def test_bad_json_lines_are_named_and_the_others_are_kept(read):
    good = '{"audio": "a.wav", "text": 7}'
    corpus = read("\n".join([good, '{"audio": "b.wav", ', good.replace("7", "null"), "3", good]))
    assert [u.words for u in corpus.utterances] == [("7",), ("7",)]
    assert [problem.line for problem in corpus.problems] == [2, 3, 4]


@pytest.mark.parametrize(
    "content, cause",
    [
        ("a.wav,one\n", 'no header with "audio" and "text"'),
        ("audio,text,Text\na.wav,one,two\n", 'line 1: two columns are called "text"'),
        ('{\n"a": {"wav": "a.wav", "wrd": "one"},\n}', "line 3: is not JSON"),
        ("audio,text\n", "no usable utterances"),
        ("audio,text\n,one\n", "line 2: names no audio"),
    ],
)
def test_an_ambiguous_or_useless_manifest_raises(read, content, cause):
    with pytest.raises(FileError, match=cause):
        read(content)


def test_a_cell_may_hold_the_transcript_of_a_long_recording(read):
    corpus = read('audio,text\na.wav,"' + "one, two\n" * 20000 + '"\nb.wav,three')
    assert [len(utterance.words) for utterance in corpus.utterances] == [40000, 1]


def test_times_may_be_milliseconds_or_an_offset_and_a_duration(read):
    def times(content):
        return [(u.start, u.end) for u in read(content).utterances]

    assert times("audio,text,start_ms,end (ms)\na.wav,x,500,1500") == [(0.5, 1.5)]
    assert times("audio,text,offset,duration\na.wav,x,2,1\nb.wav,x,,1") == [(2, 3), (None, None)]
    assert times("audio;text;start;end\na.wav;x;0,5;1,234") == [(0.5, 1.234)]


def test_ids_are_unique_and_stay_inside_an_output_folder(read, tmp_path):
    names = ["../../x", "/etc/x", "C:\\x", "a", "A", "a", "a-2", "..", "con", "é" * 300, "a b?"]
    corpus = read("id,audio,text\n" + "".join(f"{name},a.wav,x\n" for name in names))
    ids = [utterance.id for utterance in corpus.utterances]
    assert len({name.casefold() for name in ids}) == len(names)
    for name in ids:
        path = (tmp_path / "out" / f"{name}.TextGrid").resolve()
        assert path.is_relative_to(tmp_path.resolve() / "out") and not set(name) & set(" :\\?")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)


@given(
    st.lists(st.text("aé7 ,;|\t\n\"'#", max_size=8).map("a{}b".format), min_size=1, max_size=3),
    st.sampled_from([",", ";", "\t", "|", "json"]),
    st.permutations(["audio", "text", "start"]),
)
def test_any_text_that_a_library_writes_is_read_back(tmp_path_factory, texts, form, columns):
    rows = [{"audio": "a.wav", "text": text, "start": n / 8} for n, text in enumerate(texts)]
    content = io.StringIO()
    if form == "json":
        content.writelines(json.dumps(row) + "\n" for row in rows)
    else:
        (writer := csv.DictWriter(content, columns, delimiter=form)).writeheader()
        writer.writerows(rows)
    (path := tmp_path_factory.mktemp("table") / "a").write_bytes(content.getvalue().encode())
    found = [(u.text, u.start) for u in read_corpus(path).utterances]
    assert found == [(row["text"], row["start"]) for row in rows]


def test_a_quoted_cell_leaves_the_csv_field_limit_unchanged(tmp_path):
    (path := tmp_path / "list.csv").write_text('audio,text\na.wav,"one, two"\n')
    previous = csv.field_size_limit(5)
    try:
        assert read_corpus(path).utterances[0].words == ("one", "two")
        assert csv.field_size_limit() == 5
    finally:
        csv.field_size_limit(previous)

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.text.writers import write_csv, write_ctm, write_textgrid
from seqmodels.data.utterance import Segment

WORDS = [Segment('say "é"', 0.1, 0.5), Segment('"', 0.5, 0.75), Segment("=1!", 1.0, 2.0)]


def by_praatio(path):
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    return {t.name: [Segment(e.label, e.start, e.end) for e in t.entries] for t in grid.tiers}


def test_a_textgrid_reads_back_the_same_with_praatio_and_with_us(tmp_path):
    path, tiers = tmp_path / "a.TextGrid", {"words": WORDS, "phones": []}
    write_textgrid(path, 2.0, tiers)
    assert by_praatio(path) == read_textgrid(path) == tiers


def test_rounding_makes_no_overlap_sliver_or_overhang(tmp_path):
    words = [Segment("a", 2e-5, 0.1 + 0.2), Segment("b", 0.3, 0.6), Segment("c", 0.599, 1.004)]
    write_textgrid(tmp_path / "a", 1.0, {"words": words})
    expected = [Segment("a", 0, 0.3), Segment("b", 0.3, 0.6), Segment("c", 0.6, 1)]
    assert by_praatio(tmp_path / "a") == {"words": expected}


@pytest.mark.parametrize("style", ["long_textgrid", "short_textgrid"])
def test_both_of_praats_formats_are_read_and_a_cut_off_one_is_refused(tmp_path, style):
    path, grid = tmp_path / "a.TextGrid", textgrid.Textgrid()
    grid.addTier(textgrid.PointTier("tones", [(0.3, "H*")], 0, 2))
    grid.addTier(textgrid.IntervalTier("words", [(w.start, w.end, w.text) for w in WORDS], 0, 2))
    grid.save(str(path), style, includeBlankSpaces=True)
    content = path.read_text("utf-8")
    path.write_text(content, "utf-16")
    assert read_textgrid(path) == {"words": WORDS}
    path.write_text(content[: content.index('"=1!"')], "utf-8")
    with pytest.raises(FileError, match=r"line \d+: .*the file ends"):
        read_textgrid(path)


LABELS = st.text('aə7 "!=[]\n', max_size=6).map("a{}b".format)


@settings(max_examples=20)
@given(
    st.dictionaries(LABELS, st.lists(LABELS, max_size=3), min_size=1, max_size=3),
    st.sampled_from(["long", "short", "chronological"]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_tiers_are_read_from_each_text_format_of_praat(tmp_path_factory, drawn, form, encoding):
    def quoted(text):
        return '"' + text.replace('"', '""') + '"'

    tiers = {
        name: [Segment(label, n / 2, n / 2 + 0.5) for n, label in enumerate(labels)]
        for name, labels in drawn.items()
    }
    heads = [f'"IntervalTier" {quoted(name)} 0 2' for name in tiers]
    items = [[f"{s.start} {s.end}\n{quoted(s.text)}" for s in own] for own in tiers.values()]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "0 2 <exists>", len(tiers)]
    for head, own in zip(heads, items, strict=True):
        lines += [head, len(own), *own]
    if form == "chronological":
        timed = sorted((item, n) for n, own in enumerate(items, 1) for item in own)
        lines = ['"Praat chronological TextGrid text file"', "0 2 ! Time domain.", len(tiers)]
        lines += [*heads, *(f"\n! tier {n}:\n{n} {item}" for item, n in timed)]
    path = tmp_path_factory.getbasetemp() / "any.TextGrid"
    path.write_text("\n".join(map(str, lines)), encoding)
    if form == "long":
        write_textgrid(path, 2, tiers)
    assert read_textgrid(path) == tiers


def test_different_tiers_of_one_name_are_numbered(tmp_path):
    def read(*labels):
        tiers = "".join(f'"IntervalTier" "words" 0 1 1 0 1 "{label}"\n' for label in labels)
        (tmp_path / "a").write_text(f'"ooTextFile" "TextGrid" 0 1 {len(labels)} {tiers}')
        return read_textgrid(tmp_path / "a")

    assert read("", "go", "go", "") == {"words": [Segment("go", 0, 1)]}
    assert read("go", "no") == {"words": [Segment("go", 0, 1)], "words (2)": [Segment("no", 0, 1)]}


def test_ctm_rows_have_a_start_a_duration_and_no_stray_spaces(tmp_path):
    rows = [("u1", Segment("é", 0.1, 0.35, 0.9)), ("u 2", Segment("new york", 1, 2))]
    write_ctm(tmp_path / "a.ctm", rows)
    lines = (tmp_path / "a.ctm").read_text("utf-8").splitlines()
    assert lines == ["u1 1 0.100 0.250 é 0.900", "u_2 1 1.000 1.000 new_york"]


def test_a_spreadsheet_runs_no_cell_and_we_read_the_same_text_back(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "'=a", 'a,"b"']
    rows = [(f"{name}.wav", "=one", name, -1.5) for name in names]
    write_csv(tmp_path / "a.csv", ["audio", "text", "speaker", "score"], rows)
    with open(tmp_path / "a.csv", newline="") as file:
        cells = list(csv.reader(file))[1:]
    assert not any(cell[0] in "=+-@" for row in cells for cell in row[:3])
    assert {row[3] for row in cells} == {"-1.5"}
    utterances = read_corpus(tmp_path / "a.csv").utterances
    assert [(u.audio.name, *u.words, u.speaker, -1.5) for u in utterances] == rows

import gzip
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.lists import read_list
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.words import normalise_word, split_words

LINES = ["café don’t", "", "naïve – 5 €"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_lines_are_the_same_however_they_were_saved(tmp_path, encoding, end):
    for last in ("", end):
        for pack in (bytes, gzip.compress):
            (tmp_path / "a").write_bytes(pack((end.join(LINES) + last).encode(encoding)))
            assert read_lines(tmp_path / "a") == LINES


@pytest.mark.parametrize(
    "text", ["é", "“it’s", "–", "très tôt. L'été", "河，", "t͡ʃʰaːŋ˥˩", "ʔa˧˥", "ǃxóõ", "aБc Ⅻ ²"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_short_or_unusual_unicode_is_never_misread(tmp_path, text, encoding):
    (tmp_path / "a").write_text(text, encoding)
    assert read_lines(tmp_path / "a") == [text]


GERMAN = "Die Äpfel sind schön und süß. Wir müssen morgen früh über die Brücke gehen."


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("I don’t think that’s right, said the man in the café.", "cp1252"),
        ("Nous sommes allés à la fête, où ma sœur a déjà goûté la crème brûlée.", "cp1252"),
        ("Včera večer jsme šli do města, a můj přítel tam chtěl zůstat.", "cp1250"),
        ("Dün akşam şehre gittik. Arkadaşım hiç bu kadar güzel bir ırmak görmedi.", "cp1254"),
        ("audio,text,speaker a.wav,one,José b.wav,two,Zoë c.wav,six,Müller", "cp1252"),
        (GERMAN, "cp1252"),
        (GERMAN, "mac_roman"),
        (
            "Wczoraj poszliśmy do miasta. Mój przyjaciel nigdy nie widział tak pięknej rzeki.",
            "cp1250",
        ),
        ("Вчера вечером мы пошли в город, и мой друг хотел остаться там.", "cp1251"),
        (
            "昨日の夜、私たちは町へ行きました。",
            "shift_jis",
        ),
    ],
)
def test_a_sentence_in_a_legacy_encoding_is_decoded(tmp_path, text, encoding):
    (tmp_path / "a").write_text(text, encoding)
    assert read_lines(tmp_path / "a") == [text]


@pytest.mark.parametrize(
    "data",
    [
        "café".encode("mac_roman"),
        "CAFÉ K AE0 F EY1\nNAÏVE N AY2 IY1 V\nONE W AH1 N\n".encode("cp1252"),
        "café\n".encode() + "thé\n".encode("cp1252"),
    ],
)
def test_text_that_fits_several_encodings_is_refused(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileError, match="save it as UTF-8"):
        read_lines(tmp_path / "a")


def test_only_line_ends_end_a_line_and_terminal_colours_vanish(tmp_path):
    (tmp_path / "a").write_bytes("a\u2028b\x0cc\n\x1b[32md\x1b[0m".encode())
    assert read_lines(tmp_path / "a") == ["a\u2028b\x0cc", "d"]


@pytest.mark.parametrize(
    "data, cause",
    [
        (b"a line of text\nand one with a \0 in its middle", "is not text"),
        (b"PK\x03\x04sheet", "save it as CSV"),
        (gzip.compress(b"abc" * 100)[:-9], "cut-off gzip"),
        (bytes(range(1, 256)), "save it as UTF-8"),
        (gzip.compress(b"a" * 5000), "our limit"),
        (b"ooBinaryFile\x08TextGrid\0\0\0", "Praat's binary format"),
        (b"mmap lm http", "give its ARPA file"),
        (b"\xfd7zXZ\0", "not by gzip"),
        (b"one\0\ntwo\n", "is not text"),
    ],
    ids=["binary", "workbook", "cut-off", "encoding", "too large", "praat", "kenlm", "xz", "short"],
)
def test_what_is_not_text_is_refused_with_the_cause(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr("seqmodels.data.text.lines.MAX_TEXT_BYTES", 1000)
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileError, match=cause):
        read_lines(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(FileError, match=path.name):
            read_lines(path)


@pytest.mark.parametrize(
    "transcript, words",
    [
        ("“Don’t,” she said—‘GO!’", "don't she said go"),
        (unicodedata.normalize("NFD", "¿CAFÉ?"), "café"),
        ("null NA nan no 007", "null na nan no 007"),
        ("<s> twenty-one <sil> <UNK>, [Noise] </s>", "twenty-one <unk> [noise]"),
        ("one,two;three...four - five", "one two three four five"),
        ("3,5 at 10:30 is -1.5 in C#.", "3,5 at 10:30 is -1.5 in c#"),
        ("zero\u00a0wi\u200bdth", "zero width"),
        ("नमस्ते। 你好，世界。", "नमस्ते 你好 世界"),
    ],
)
def test_transcripts_are_normalised_to_one_spelling(transcript, words):
    assert split_words(transcript) == tuple(words.split())


@given(st.text())
def test_normalising_twice_changes_nothing(transcript):
    words = split_words(transcript)
    assert tuple(map(normalise_word, words)) == words


def test_numbers_take_either_decimal_mark_and_are_finite():
    assert [parse_number(x) for x in ("1,5", " 1.5", "15e-1", "１．５")] == [1.5] * 4
    assert [parse_number(x) for x in ("nan", "inf", "1e999", "1_0", "", "²x")] == [None] * 6


@given(
    st.lists(st.text("aé'", min_size=1), min_size=1, unique=True),
    st.sampled_from(["{0}", "{0} 7 go", "channel {1}", "table"]),
)
def test_any_list_gives_its_entries_without_comments_or_symbols(tmp_path_factory, words, form):
    entries = [form.format(word, number) for number, word in enumerate(words)]
    lines = ["sep=,", "# my list", "", *entries]
    if form == "table":
        entries, lines = words, [f"{w}\t{n}" for n, w in enumerate(["<eps>", *words, "#0", "<s>"])]
    (path := tmp_path_factory.mktemp("list") / "a").write_text("\r\n".join(lines), "utf-8")
    assert read_list(path) == entries


def test_ligatures_are_read_as_their_letters():
    assert split_words("raﬄe ﬁve") == ("raffle", "five")

import gzip
import math
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.graphs.arpa import read_arpa

ARPA = """\\data\\
ngram 1=5
ngram 2=3
ngram 3=1

\\1-grams:
-1.5\t<unk>\t0
-99\t<s>\t-0.25
-0.75\t</s>\t0
-0.5\tcafé\t-0.125
-0.625\tnull\t-0.375

\\2-grams:
-0.1\t<s> café\t-0.05
-0.2\tcafé null\t-0.15
-0.3\tnull </s>\t0

\\3-grams:
-0.01\t<s> café null

\\end\\
"""
LOG10_SCORES = {
    "café null": -0.1 - 0.01 - 0.15 - 0.3,
    "null café": -0.25 - 0.625 - 0.375 - 0.5 - 0.125 - 0.75,
    "café <unk>": -0.1 - 0.05 - 0.125 - 1.5 - 0.75,
    "": -0.25 - 0.75,
}
FRENCH = "Modèle estimé à partir de textes français.\n"  # one letter cannot show an encoding
SAVED = {
    "plain": ARPA.encode(),
    "text before the data": f"Starts at \\data\\\nngram 1=nr\n\\1-grams:\n{ARPA}".encode(),
    "spaces": ARPA.replace("\t", "  ").encode(),
    "missing back-off weights": ARPA.replace("\t0\n", "\n").encode(),
    "gzip": gzip.compress(ARPA.encode()),
    "capitals": ARPA.upper().encode(),
    "decomposed accents": ARPA.replace("é", "e\u0301").encode(),
    "decimal commas": ARPA.replace(".", ",").encode(),
    "byte-order mark": ARPA.encode("utf-8-sig"),
    "utf-16": ARPA.encode("utf-16"),
    "windows": (FRENCH + ARPA.strip()).replace("\n", "\r\n").encode("cp1252"),
    "an empty order": ARPA.replace("3=1\n", "3=1\nngram 4=0\n").encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("arpa") / "model.lm"

    def read(content):
        path.write_bytes(content)
        return read_arpa(path)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_scores_are_the_same_however_the_file_was_saved(read, form):
    lm = read(SAVED[form])
    assert lm.words == ("<unk>", "café", "null")
    assert lm.unigrams == pytest.approx(np.log(10) * np.array([-1.5, -0.5, -0.625]))
    for text, expected in LOG10_SCORES.items():
        total, state = 0.0, lm.start_state
        for word in text.split():
            weight, state = lm.step(state, lm.words.index(word))
            total += weight
        assert total + lm.end(state) == pytest.approx(expected * math.log(10))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "", "not an ARPA"),
        ("\\end\\", "", "cut off"),
        ("ngram 2=3", "ngram 2=many", 'line 3: expected "ngram 2=COUNT"'),
        ("-0.5\t", "nan\t", "line 10: expected a base-10 logarithm"),
        ("-0.5\t", "0.5\t", "line 10: a log probability cannot be above 0"),
        ("null </s>\t0", "null", "line 16: expected a log probability, 2 word"),
        ("null </s>", "tea </s>", 'line 16: "tea" is not among the 1-grams'),
        ("\\2-grams:", "\\3-grams:", "line 13: expected"),
        ("ngram 3=1", "\n".join(f"ngram {n}=1" for n in range(3, 12)), "orders above 10"),
    ],
)
def test_a_malformed_file_raises_with_the_line_number(read, old, new, message):
    with pytest.raises(FileError, match=message):
        read(ARPA.replace(old, new).encode())


def test_a_wrong_count_and_a_word_in_two_spellings_get_warnings(read, caplog):
    lm = read(ARPA.replace("-0.625\tnull", "-3 NULL -1\n-0.625\tnull").encode())
    assert lm.unigrams[lm.words.index("null")] == pytest.approx(-0.625 * math.log(10))
    assert "announces 5 1-grams but contains 6" in caplog.text
    assert "several spellings" in caplog.text


def test_a_model_without_sentence_marks_may_end_anywhere(read):
    lm = read(b"\\data\\\nngram 1=1\n\\1-grams:\n0 yes\n\\end\\")
    assert lm.end(lm.step(lm.start_state, 0)[1]) == 0


def test_the_flat_model_of_an4_has_two_states(corpora):
    lm = read_arpa(corpora / "an4" / "etc" / "an4.lm")
    assert (len(lm.words), lm.n_states) == (105, 2)
    assert lm.end(lm.step(lm.start_state, 5)[1]) == pytest.approx(-2.0253 * math.log(10))


PIECES = st.binary(max_size=8) | st.sampled_from(
    [b"\n", b" ", b"-inf", b"1e999", b"\\end\\\n", b"<s>", b"</s>", b"9" * 5000]
)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(ARPA)), st.integers(0, 30), PIECES), max_size=3))
def test_any_damage_gives_a_usable_model_or_our_own_error(read, edits):
    content = ARPA.encode()
    for place, length, piece in edits:
        content = content[:place] + piece + content[place + length :]
    try:
        lm = read(content)
    except SeqmodelsError:
        return
    for state in range(lm.n_states):
        assert all(lm.step(state, word)[0] < math.inf for word in range(len(lm.words) + 1))


@given(st.binary())
def test_any_bytes_give_our_own_error(read, content):
    with pytest.raises(SeqmodelsError):
        read(content)


@pytest.mark.parametrize("word", ["\u3000", "a\u3000b", "a\u00a0", "\u2003a", "a\x0cb", "\x1f"])
@pytest.mark.parametrize("backoff", ["", "\t-0.5"])
def test_only_tabs_and_ascii_spaces_separate_fields(tmp_path, word, backoff):
    text = f"\\data\\\nngram 1=2\n\\1-grams:\n-1 a\n-2\t{word}{backoff}\n\\end\\\n"
    # With over 1% of control characters, the file would not count as text.
    (tmp_path / "spaces.arpa").write_text("A comment.\n" * 20 + text, "utf-8")
    expected = {"a", unicodedata.normalize("NFC", word)}
    assert set(read_arpa(tmp_path / "spaces.arpa").words) == expected

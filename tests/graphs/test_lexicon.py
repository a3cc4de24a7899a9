import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.base.errors import FileError
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.letter_lexicon import letter_lexicon
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.graphs.lexicon_expansion import pronounce

EXPECTED = {
    "zero": (("Z", "IH", "R", "OW"), ("Z", "IY", "R", "OW")),
    "don't": (("D", "OW", "N", "T"),),
    "café": (("K", "AE", "F", "EY"),),
}
ROWS = [(word, " ".join(phones)) for word in EXPECTED for phones in EXPECTED[word]]


def lines(pattern):
    return "".join(pattern.format(*row) + "\n" for row in ROWS)


SAVED = {
    "cmudict": ";;; note\nZERO  Z IH1 R OW0\nZERO(2)  Z IY1 R OW0 # rare\nZERO(3) Z IH2 R OW0\n"
    "# more\nDON’T  D OW1 N T\nCAFE\u0301 K AE0 F EY1\n<s> SIL",
    "lower case": lines("{} {}").lower(),
    "probabilities": lines("{} 0.5 {}"),
    "whole probabilities": lines("{}\t1\t{}"),
    "silence probabilities": lines("{}\t0,99\t0.1\t1.2\t1.0\t{}"),
    "some probabilities": lines("{} {}").replace("o Z", "o 1 0.2 1 1 Z", 1).replace("é ", "é 1 "),
    "htk": lines("{0} [{0}] {1}").replace("[zero]", "[] 0.5").replace("[café]", "[A B]"),
    "timit": "; a note\n"
    + lines("{}  /{}/").lower().replace("zero", "zero~n").replace("ey", "ey1"),
    "syllables": lines("{} {} #1").replace(" R", " . R").replace(" F", " - F"),
    "colons": lines("{}: {}"),
    "csv": "My words\nWord,Pronunciation\n" + lines("{},{}") + ",\n",
    "quoted": lines('"{}";"1,0";"{}"'),
    "title": "My own words\t\n\t\n" + lines("{}\t{}"),
    "tabs and spaces": lines("{}\t{}").replace("\t", " ", 1),
}


@pytest.fixture
def read(tmp_path):
    def read(content, problems=None):
        (tmp_path / "lexicon.txt").write_text(content, "utf-8")
        return read_lexicon(tmp_path / "lexicon.txt", problems)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_a_lexicon_is_the_same_however_it_was_written(read, way):
    assert read(SAVED[way]) == EXPECTED


def test_a_punctuated_transcript_finds_its_words(read):
    assert set(split_words("“Zero,” don’t; CAFÉ!")) == set(read(SAVED["cmudict"]))


OWN = "ka: k a:\nka k a\n'S z\ns e s\nin. i n c\nin i n\nka:ri k a: r i\nMr. m i s t a\n"


def test_words_that_differ_in_punctuation_stay_apart(read):
    lexicon = read(OWN)
    assert len(lexicon) == 8 and all(len(variants) == 1 for variants in lexicon.values())
    words = split_words("Ka:, ka! “ka:ri” ’s s in. in; Mr so:on", lexicon_spellings(lexicon))
    assert " ".join(words) == "ka: ka ka:ri 's s in. in mr. so on"


@given(st.lists(st.from_regex(r"['.-]?[ab]:?[ab]?['.:]?", fullmatch=True), min_size=1))
def test_a_transcript_of_a_lexicons_words_gives_those_words(words):
    assert list(split_words(" ".join(words).upper(), lexicon_spellings(words))) == words


def test_other_phone_sets_keep_their_tones_case_and_digits(read):
    assert read("好 h ao3\n高 g ao1\n") == {"好": (("h", "ao3"),), "高": (("g", "ao1"),)}
    sampa = read('eux\t2\nchasse\t"S a s\n')
    assert sampa == {"eux": (("2",),), "chasse": (('"S', "a", "s"),)}


@pytest.mark.parametrize(
    "line, cause",
    [
        ("seven", '"seven" has no phones'),
        ("seven 1.0", '"seven" has no phones'),
        ("seven NaN S", '"NaN" is neither'),
        ("cat = K AE1 T", '"=" is neither'),
        ("cat=K AE1 T", '"=" is neither'),
        ("cat -> K AE1 T", '"->" is neither'),
        ("cat noun K AE1 T", '"noun" is neither'),
        ("cat NN K AE1 T", '"NN" is neither'),
        ("cat n K AE1 T", '"n" is neither'),
        ("cat 120 K AE1 T", '"120" is neither'),
        ("cat K AE1 T 7", '"7" is neither'),
        ("cat 2.5 K AE1 T", '"2.5" is neither'),
        ("new york N UW Y AO R K", '"york" is neither'),
    ],
)
def test_a_bad_line_is_an_error_with_its_number(read, line, cause):
    content = lines("{} {}") + line
    with pytest.raises(FileError, match=f"lexicon.txt, line 5: {cause}"):
        read(content)
    assert read(content, problems := []) == EXPECTED and len(problems) == 1


def test_a_further_column_is_an_error_in_any_phone_set(read):
    with pytest.raises(FileError, match='line 1: "m" is an extra column'):
        read("chat\tm\tʃ a\nmer\tf\tm ɛ ʁ\n")
    assert read("妈\tm a 55\n马\tm a 214\n")["马"] == (("m", "a", "214"),)


@pytest.mark.parametrize("rest", ["", "0.3 1.2 0.9 "])
def test_the_first_number_is_the_pronunciations_probability(read, rest):
    lexicon = read(f"the 1.0 {rest}DH AH\nthe 0.25 {rest}DH IY\n")
    assert lexicon["the"].probabilities == (1.0, 0.25)


def test_english_words_have_cmudicts_variants_without_stress():
    assert english_lexicon(["zero", "a", "qqqq"]) == {
        "zero": (("Z", "IH", "R", "OW"), ("Z", "IY", "R", "OW")),
        "a": (("AH",), ("EY",)),
    }
    assert english_lexicon(["a"], stress=True) == {"a": (("AH0",), ("EY1",))}


def test_a_lexicon_with_or_without_stress_suits_a_model_with_or_without():
    lexicon = {"marked": (("T", "AH2"), ("T", "AH0")), "plain": (("T", "AH"),)}
    assert pronounce(list(lexicon), lexicon, ["T", "AH"]) == dict.fromkeys(lexicon, ((0, 1),))
    found = pronounce(list(lexicon), lexicon, ["T", "AH0", "AH1"])
    assert found == {"marked": ((0, 2), (0, 1)), "plain": ((0, 2),)}


def test_any_word_has_a_graphemic_pronunciation():
    assert letter_lexicon(["l'été", "да", "+"]) == {
        "l'été": (("l", "é", "t", "é"),),
        "да": (("д", "а"),),
        "+": (("+",),),
    }


@given(
    st.dictionaries(
        st.sampled_from(["a", "'em", "ka:", "in."]),
        st.lists(st.lists(st.sampled_from(["k", "ə", "t͡ʃ"]), min_size=1).map(tuple), min_size=1),
        min_size=1,
    ),
    st.sampled_from(["/{}/", "[{}]"]),
)
def test_any_enclosed_variants_on_one_line_are_read(tmp_path_factory, entries, form):
    path = tmp_path_factory.mktemp("enclosed") / "lexicon"
    lines = (
        word.replace("'", "\\'") + "\t" + ", ".join(form.format(" ".join(v)) for v in variants)
        for word, variants in entries.items()
    )
    path.write_text("\n".join(lines), "utf-8")
    assert read_lexicon(path) == {word: tuple(dict.fromkeys(own)) for word, own in entries.items()}


@given(
    st.dictionaries(
        st.text("aé", min_size=1, max_size=4),
        st.tuples(
            st.sampled_from(["", "1", "0.5", "1.0 0.2 1 1", "1 0.2 1.5 0.9", "1e-05", "[X]"]),
            st.lists(st.sampled_from(["k", "ə", "a:", "t͡ʃ"]), min_size=1).map(tuple),
        ),
        min_size=1,
    ),
    st.sampled_from([" ", "\t"]),
)
def test_any_line_may_have_its_own_kind_of_probabilities(tmp_path_factory, entries, gap):
    rows = ([word, *before.split(), " ".join(own)] for word, (before, own) in entries.items())
    path = tmp_path_factory.getbasetemp() / "weighted.dict"
    path.write_text("\n".join(map(gap.join, rows)), "utf-8")
    assert read_lexicon(path) == {word: (own,) for word, (_, own) in entries.items()}


@pytest.mark.parametrize(
    "content, cause",
    [
        ("a\t/ə/\ncat\t/kæt/", "line 2: the phones of /kæt/ need spaces"),
        ('MNCL\n("cat" nil (k ae1 t))', "line 2: is Lisp"),
        ('{\n"cat": "K AE T"\n}', "line 1: is Lisp, JSON"),
    ],
)
def test_a_lexicon_in_another_form_is_not_misread(tmp_path, content, cause):
    (tmp_path / "lexicon").write_text(content, "utf-8")
    with pytest.raises(FileError, match=cause):
        read_lexicon(tmp_path / "lexicon")

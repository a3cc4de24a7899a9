import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.aligner.numerals import MAX_READINGS
from seqmodels.aligner.text_normalisation import TextNormaliser
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.letter_lexicon import letter_lexicon

SMALL = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen"
SMALL += " fifteen sixteen seventeen eighteen nineteen"
TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
OTHERS = "hundred thousand million and oh point first fifth sixties dollars dollar cents pounds"
OTHERS += " percent kilometers september well made so-so o'clock minus a b c x"
GERMAN = "null eins ein zwei drei vier fünf sechs sieben acht neun zehn elf zwölf prozent komma"


def reader_of(words):
    """A model of letters, which can pronounce any word but whose lexicon has only these."""
    lexicon = letter_lexicon(words.split())
    units = (*FILLERS, *"abcdefghijklmnopqrstuvwxyzäöüß")
    return TextNormaliser(Vocabulary(lexicon, units), lexicon_spellings(lexicon))


ENGLISH = reader_of(f"{SMALL} {TENS} {OTHERS}")


def tokens(text, reader=ENGLISH):
    return reader.read([text])[0]


def readings(text, reader=ENGLISH):
    [token] = tokens(text, reader)
    return [" ".join(reading) for reading in token.readings]


@pytest.mark.parametrize(
    ("typed", "first", "other"),
    [
        ("1984,", "nineteen eighty four", "one thousand nine hundred and eighty four"),
        ("1905", "nineteen oh five", "one nine zero five"),
        ("1960s", "nineteen sixties", None),
        ("21st", "twenty first", None),
        ("5", "five", "fifth"),
        ("1,200.5", "one thousand two hundred point five", None),
        ("-3", "minus three", "three"),
        ("$5.50", "five dollars and fifty cents", "five fifty"),
        ("$1", "one dollars", "one dollar"),
        ("£3 million.", "three million pounds", None),
        ("40%", "forty percent", None),
        ("12km", "twelve kilometers", None),
        ("3:00", "three", "three o'clock"),
        ("&", "and", None),
        ("Sep.", "september", "sep"),
        ("well-made", "well made", None),
        ("21st-well", "twenty first well", None),
        ("so-so", "so-so", None),
    ],
)
def test_out_of_lexicon_tokens_are_expanded_to_their_spoken_forms(typed, first, other):
    found = readings(typed)
    assert first in found and (other is None or other in found)
    assert tokens(typed)[0].typed == typed


@given(st.integers(0, 10**9 - 1))
def test_some_reading_of_a_number_adds_up_to_it(number):
    values = {word: n for n, word in enumerate(SMALL.split())}
    values |= {word: 10 * n for n, word in enumerate(TENS.split(), 2)}

    def value(reading):
        total = group = 0
        for word in reading.split():
            if scale := {"thousand": 1000, "million": 10**6}.get(word):
                total, group = total + group * scale, 0
            else:
                group = 100 * group if word == "hundred" else group + values.get(word, 0)
        return total + group

    assert number in map(value, readings(f"{number:,}"))


def test_the_lexicon_chooses_the_language_and_keeps_its_own_numerals():
    assert "zwölf prozent" in readings("12%", reader_of(GERMAN))
    assert "drei komma fünf" in readings("3,5", reader_of(GERMAN))
    assert readings("7", reader_of("kala talo")) == ["7"]
    lexicon = {**letter_lexicon(SMALL.split()), "7": (("s",),)}
    own = TextNormaliser(Vocabulary(lexicon, (*FILLERS, *"abcdefghijklmnopqrstuvwxyz")), {})
    assert readings("7", own) == ["7"] and readings("8", own)[0] == "eight"


def test_capitals_may_be_initials_unless_all_of_the_text_is_in_capitals():
    assert tokens("the ABC")[1].readings == (("a", "b", "c"), ("abc",))
    assert tokens("THE ABC")[1].readings == (("abc",),)


def test_annotations_match_any_sound_or_none_and_parentheses_may_be_spoken():
    found = tokens("one {cough} [door slams] (well made), <unk> <s> [00:01:02] two")
    assert [token.readings for token in found[1:-1]] == [
        (("{cough}",), ()),
        (("[door slams]",), ()),
        (("(well made)",), ("well", "made"), ()),
        (("<unk>",),),
    ]
    assert [token.is_speech for token in found] == [True, False, False, False, False, True]


@pytest.mark.parametrize(
    ("text", "speakers"),
    [
        ("Ann: one\nBob Lee: two\nthree\nANN: four", ["Ann", "Bob Lee", "Bob Lee", "Ann"]),
        ("one\nQ: two? A: three. Q: four. A: five", [None, "Q", "A", "Q", "A"]),
        ("00:00:01 Ann: one\n00:00:09 Bob: two", ["Ann", "Bob"]),
    ],
)
def test_labels_name_the_speakers_and_are_no_words(text, speakers):
    assert [token.speaker for token in tokens(text)] == speakers


def test_a_lone_name_before_a_colon_may_be_a_word():
    found = tokens("Warning: one two. He said: three\nand so: four")
    assert found[0].readings == (("warning",), ()) and {t.speaker for t in found} == {None}
    said = [token.readings[0][0] for token in found[1:]]
    assert said == ["one", "two", "he", "said", "three", "and", "so", "four"]


@given(
    st.text(" \n:.,-/$£%&()[]{}<>'\"0123456789²½٣aBsté\u0301щ", max_size=40) | st.text(max_size=20)
)
def test_any_text_gives_pronounceable_tokens(text):
    for token in tokens(text):
        assert token.typed.strip() and any(token.readings)
        assert len(token.readings) <= MAX_READINGS + 2
        assert all(word for reading in token.readings for word in reading)


@given(st.lists(st.sampled_from([*SMALL.split(), "One,", "“two”", "\n", "six—ten", "so-so!", "?"])))
def test_plain_words_are_normalised_as_in_a_corpus(pieces):
    text = " ".join(pieces)
    assert tuple(word for t in tokens(text) for word in t.readings[0]) == split_words(text)


def said(text, reader=ENGLISH):
    return " ".join(word for token in tokens(text, reader) for word in token.readings[0])


@pytest.mark.parametrize(
    "layout",
    [
        "**{name}:** {text}",
        "**{name}**: {text}",
        "- *{name}:* {text}",
        "**{name}** ({time}): {text}",
        "**{name}** {time}\n{text}",
        "{name}  {time}\n{text}\n",
        "{name} {time}\r\n{text}\r\n",
        "{name} (Guest)   {time}\n{text}",
        "{name} - {time}\n{text}",
        "{name} ({time}):\n{text}",
        "{name} ({time})\n{text}",
        "{name}: ({time})\n{text}",
        "{name}: {time} {text}",
        "{name} [00:0{time}]: {text}",
        "[{name}] 14:0{time}\n{text}",
        "[{name}]: {text}",
        "[{time}] {name}: {text}",
        "{time} {name}: {text}",
        "{time}\n{name}: {text}",
        "{name}\n{time}\n{text}",
        "{time}\n{name}\n{text}",
        "00:0{time} - 00:0{time}\n>> {name}: {text}",
        "{name}: {text} #00:0{time}-4#",
    ],
)
@pytest.mark.parametrize("names", [("SPEAKER 1", "SPEAKER 2"), ("Ann Lee", "Bo")])
def test_the_labels_and_times_of_transcription_services_are_not_words(layout, names):
    turns = zip(names, ("0:00", "0:12"), ("one two.", "three"), strict=True)
    text = "\n".join(layout.format(name=n, time=t, text=words) for n, t, words in turns)
    expected = [("one", names[0]), ("two", names[0]), ("three", names[1])]
    assert [(token.readings[0][0], token.speaker) for token in tokens(text)] == expected


@pytest.mark.parametrize(
    ("text", "speakers"),
    [
        ("0:00\none\n0:12\ntwo\n1:02:03\nthree", [None] * 3),
        ("0:03 one\n0:12 two\n1:15 three", [None] * 3),
        ("12:03 one\n12:12 two\n13:15 three", [None] * 3),
        ("Lee, Ann   5:03\none two three\nTranscribed by https://otter.ai", ["Lee, Ann"] * 3),
        ("Speaker 1\none two\nSpeaker 2\nthree", ["Speaker 1"] * 2 + ["Speaker 2"]),
        ("[SPEAKER_00] one two\n[SPEAKER_01] three", ["SPEAKER_00"] * 2 + ["SPEAKER_01"]),
        ("Speaker 1: one two. Speaker 2: three", ["Speaker 1"] * 2 + ["Speaker 2"]),
        ("Ann\tone\nBo\ttwo\nAnn\tthree", ["Ann", "Bo", "Ann"]),
        ("[Ann] one\n[Bo] two\n[Ann] three", ["Ann", "Bo", "Ann"]),
        ("Ann:one\nBo:two\nAnn:three", ["Ann", "Bo", "Ann"]),
        ("Ann 0:05 one\nBo 0:09 two\nAnn 0:12 three", ["Ann", "Bo", "Ann"]),
        ("01 Ann: one\n02    two\n03 Bo: three", ["Ann", "Ann", "Bo"]),
        ("Q. one\nA. two\nQ. three", ["Q", "A", "Q"]),
        ("### Ann\none\n### Bo\ntwo\n### Ann\nthree", ["Ann", "Bo", "Ann"]),
        (
            "@Begin\n@ID:\teng|x\n*MOT:\t<one> [/]\n\ttwo . \x150_900\x15\n%mor:\tn|a\n\tn|b\n"
            "*CHI:\t(.) three +...\n@End",
            ["MOT", "MOT", "CHI"],
        ),
    ],
)
def test_other_layouts_give_only_the_spoken_words(text, speakers):
    assert said(text) == "one two three"
    assert [token.speaker for token in tokens(text)] == speakers


@pytest.mark.parametrize(
    "text", ["10:30", "John 3:16\none", "one\n10:30 two", "9:00 a\n9:30 b\n10:00 c", "**One**\ntwo"]
)
def test_spoken_times_and_titles_are_kept(text):
    assert [token.typed for token in tokens(text)] == text.split()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("thou-\nsand", "thousand"),
        ("THOU- \r\n  SAND", "thousand"),
        ("seven\u00ad\nteen", "seventeen"),
        ("raf-\nfle", "raffle"),
        ("well-\nmade so-\nso", "well made so-so"),
        ("A: one tw-\nB: two", "one tw two"),
        ("one:two oʼclock", "one two o'clock"),
        ("thou[sand one] two", "thousand one two"),
    ],
)
def test_words_broken_by_a_line_end_or_a_mark_are_repaired(text, words):
    assert said(text) == words


def test_square_brackets_may_hold_overlapping_speech():
    assert "one two three" in readings("[one two\nthree]")
    assert SMALL in readings(f"[{SMALL}]")
    assert ("well",) in tokens("A: one\nB: [well]")[-1].readings


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("20", {"twenty"}),
        ("90", {"ninety"}),
        ("$90", {"ninety dollars", "ninety dollar", "ninety"}),
        ("5%", {"five percent"}),
        ("200", {"two hundred"}),
    ],
)
def test_a_number_has_no_implausible_reading(typed, expected):
    assert set(readings(typed)) == expected


def test_codes_are_read_digit_by_digit_and_cents_keep_their_dollars():
    assert "oh oh seven" in readings("007") and "four oh four" in readings("404")
    assert "fifty cents" in readings("$0.50") and "fifty cents" not in readings("$5.50")

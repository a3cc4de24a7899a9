"""Words and pronunciations in a stated language."""

import socket
import unicodedata

import pytest

from seqmodels import Language, SeqmodelsError
from tests.runs import python


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("used the network"))


def spoken(text, *arguments, **options):
    found = Language(*arguments, **options).pronounce(text)
    return {word: [" ".join(phones) for phones in entry] for word, entry in found.items()}


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_ipa_keeps_its_symbols_and_its_normal_form(form):
    def written(text):
        return unicodedata.normalize(form, text)

    found = spoken(written("/ˈt͡ʃʰã́ː.ⁿdo˥˩/ | ga: 'pata, ma55"), "ipa")
    expected = {
        "ˈt͡ʃʰã́ː.ⁿdo˥˩": "ˈt͡ʃʰ ã́ː ⁿd o˥˩",
        "ga:": "g a:",
        "'pata": "'p a t a",
        "ma55": "m a55",
    }
    assert found == {written(word): [written(phones)] for word, phones in expected.items()}


@pytest.mark.parametrize("code", ["es", "spa", "ES_mx"])
def test_the_lexicon_comes_before_the_rules_and_numerals_are_in_the_language(code):
    found = spoken("¿Hay 30 niños en Leeds?", code, {"Leeds": "l iː d z"})
    assert list(found)[:2] == ["hay", "treinta"]
    assert found["niños"] == ["n i ɲ o s"] and found["leeds"] == ["l iː d z"]


def test_a_language_without_rules_has_a_reading_for_each_convention_and_no_numerals():
    assert spoken("Chaja 12 bešši", "hsb") == {
        "chaja": ["t͡ʃ a d͡ʒ a", "x a j a", "ʃ a ʒ a"],
        "12": [],
        "bešši": ["b e ʃː i"],
    }


def test_the_user_says_which_characters_are_letters_and_separators():
    assert list(spoken("'ama7 ka=ni ta:", "und")) == ["ama7", "ka=ni", "ta"]
    found = spoken("'ama7 ka=ni ta:", "und", letters="'7:", separators="=")
    assert list(found) == ["'ama7", "ka", "ni", "ta:"] and all(found.values())
    with pytest.raises(SeqmodelsError, match="both a letter and a separator"):
        Language("und", letters="=", separators="=")


def test_a_script_without_spaces_is_divided_by_the_lexicon():
    assert Language("zh").words("我在北京，2020年") == ("我", "在", "北", "京", "2020", "年")
    assert Language("zh", {"北": "p e", "北京": "p e t͡ɕ i ŋ"}).words("在北京") == ("在", "北京")
    thai = Language("th", {"ข้าว": "kʰ aː w", "ก": "k"})
    assert thai.words("ฉันกินข้าวแล้ว") == ("ฉันกิน", "ข้าว", "แล้ว")  # not inside กิ


def test_bad_codes_and_lexicons_say_what_to_supply(tmp_path):
    for code in ("german", "qq", ""):
        with pytest.raises(SeqmodelsError, match="Give an ISO 639 code"):
            Language(code)
    (path := tmp_path / "lexicon.txt").write_text("a\ta\ncat\tK AE T\n")
    with pytest.raises(SeqmodelsError, match=r'line 2: "K".* is not IPA'):
        Language("de", path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "text", "expected"),
    [
        ("en", "Right", "ɹ aɪ t"),
        ("tr", "IŞIK", "ɯ ʃ ɯ k"),
        ("zh", "三", "s a n"),
        ("zh", "3", "s a n"),
        ("ja", "さくマ", "s a k ɯ m a"),
        ("hi", "नाम", "n aː m"),
        ("bg", "море", "m o r e"),
        ("ar", "كتب", "k ə t ə b"),
    ],
)
def test_each_kind_of_script_is_pronounced(code, text, expected):
    assert next(iter(spoken(text, code).values()))[0] == expected


@pytest.mark.slow
def test_pronouncing_leaves_the_logging_as_it_was():
    program = "import logging, seqmodels; seqmodels.Language('es').pronounce('no')"
    python("-c", f"{program}; assert not logging.getLogger().handlers")

from dataclasses import replace
from pathlib import Path

import pytest

from seqmodels.aligner.spoken_text import as_spoken, spoken_lexicon
from seqmodels.aligner.text_normalisation import TextNormaliser
from seqmodels.cli.train import compose
from seqmodels.data.text.words import lexicon_spellings, split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.training.config.schema import checked
from seqmodels.training.run.initial_model import training_text, untrained_recogniser

AUDIO = Path(__file__).parents[2] / "examples" / "raffle.opus"
GERMAN = "Zwei Bären und ein Käfer fraßen gestern fünf Birnen"
FIELD = "ta:ku q'aqa mi:sa t'ikaq wasiykipi"
TURKISH = "kapı açık bugün çok sıcak"


def corpus_of(*texts):
    return Corpus("", [Utterance("", Path(), split_words(text), text=text) for text in texts])


def aligned_words(text, lexicon):
    units = tuple({unit for variants in lexicon.values() for unit in variants[0]})
    normaliser = TextNormaliser(Vocabulary(lexicon, units), lexicon_spellings(lexicon))
    return " ".join(word for token in normaliser.tokenise(text) for word in token.readings[0])


@pytest.mark.parametrize(
    ("others", "text", "words"),
    [
        (FIELD, "tsʼ akʼ kʼa a'a", "tsʼ akʼ kʼa a'a"),
        (FIELD, "ts' ak’, 'aqa ‘wasi’", "ts' ak' 'aqa wasi"),
        (FIELD, "ka: ka:ri ka ku:.", "ka: ka:ri ka ku:"),
        (FIELD, "[t͡ʃa kaːli ma]", "t͡ʃa kaːli ma"),
        (FIELD, "[kari] [mata]", "kari mata"),
        (FIELD, "wasi [t͡ʃa] /ˈka.ri ma˥˩/", "wasi t͡ʃa ˈka.ri ma˥˩"),
        (GERMAN, "ka:ri", "ka:ri"),
        (GERMAN, "3 Äpfel", "drei äpfel"),
        ("Äpfel und eine Birne für Käfer", "3 Äpfel", "drei äpfel"),
        (GERMAN, "Be-merk-ung-en geh=t und/oder", "be-merk-ung-en geh=t und oder"),
        (GERMAN, "**Sprecher 1:** Bemer-\nkungen", "bemerkungen"),
        (TURKISH, "IŞIK İstanbul ILIK Irmak", "ışık istanbul ılık ırmak"),
        ("ni3 hao3 zai4 jian4", "ma1 ma5", "ma1 ma5"),
        ("ขอบคุณ", "สวัสดี\u200bครับ", "สวัสดี ครับ"),
        ("شكرا", "مرحـــبا،بكم؟نعم", "مرحبا بكم نعم"),
        ("धन्यवाद", "नमस्ते।दुनिया", "नमस्ते दुनिया"),
        ("አዎ", "ሰላም፡ዓለም።", "ሰላም ዓለም"),
    ],
)
def test_training_and_alignment_read_seen_and_unseen_words_alike(others, text, words):
    corpus = corpus_of(text, others)
    lexicon = spoken_lexicon(corpus)
    assert " ".join(as_spoken(corpus, lexicon).utterances[0].words) == words
    assert set(words.split()) <= lexicon.keys()
    assert aligned_words(text, lexicon) == words
    assert aligned_words(text, spoken_lexicon(corpus_of(others))) == words


def test_annotations_and_numbers_of_an_unknown_language_are_not_letters():
    corpus = corpus_of(f"{FIELD} [noise] 3")
    lexicon = spoken_lexicon(corpus)
    assert set(lexicon) == set(FIELD.split())
    assert as_spoken(corpus, lexicon).utterances[0].words[-2:] == ("<unk>", "3")


def test_a_lexicon_of_phones_decides_the_case_of_i_and_joins_morphemes():
    words = ["ışık", "ılık", "istanbul", "internet", "evlerde"]
    corpus = corpus_of("IŞIK ILIK İstanbul Internet ev-ler-de")
    assert as_spoken(corpus, dict.fromkeys(words, (("p",),))).utterances[0].words == tuple(words)
    assert aligned_words("ŞI Iaşi", dict.fromkeys(["şi", "iaşi"], (("p",),))) == "şi iaşi"


def test_an_aligner_of_letters_trains_on_the_spoken_words_and_ties_tones():
    texts = f"{GERMAN} 3 Äpfel", "Speaker 1: [t͡ʃʰaːŋ˥˩ ˈkaŋ]"
    utterances = [replace(u, audio=AUDIO, split="train") for u in corpus_of(*texts).utterances]
    corpus, config = Corpus("", utterances), checked(compose(["model=aligner"]))
    recogniser = untrained_recogniser(corpus, config)
    first, second = training_text(corpus, recogniser.lexicon, config).utterances
    assert first.words[-2:] == ("drei", "äpfel") and second.words == ("t͡ʃʰaːŋ˥˩", "ˈkaŋ")
    assert recogniser.lexicon["t͡ʃʰaːŋ˥˩"] == (("t͡ʃʰ", "aː", "ŋ˥˩"),)
    units, bases = recogniser.model.topology.units, recogniser.model.topology.bases
    assert "3" not in units and bases[units.index("ŋ˥˩")] == bases[units.index("ŋ")]


def test_english_keeps_its_capital_i_and_contractions():
    assert " ".join(split_words("I donʼt know İzmir, itʼs far")) == "i don't know izmir it's far"

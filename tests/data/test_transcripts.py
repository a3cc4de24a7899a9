"""Transcripts beside their recordings: rival files, subtitles, ELAN, and speakers' channels."""

import html
from xml.sax.saxutils import escape

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.text.elan import read_elan
from seqmodels.data.text.subtitles import read_subtitles
from seqmodels.data.text.writers import write_textgrid
from seqmodels.data.utterance import Segment
from seqmodels.features.cache import FeatureCache
from seqmodels.features.mfcc import MFCC
from tests.data.test_layouts import make

SRT = "1\n00:00:01,000 --> 00:00:02,500\n<i>Go</i>\non!\n\n2\n00:01:03,000 --> 00:01:04,000\n7\n"
VTT = (
    "WEBVTT\n\nNOTE made by hand\n\nopening\n00:01.000 --> 00:02.500 line:0\n<v Ann>Go on</v>\n\n"
    "NOTE an aside\n\nreply\n01:03.000 --> 01:04.000\n<v.loud Bo>7\n"
)


def said(root, problems=0):
    corpus = read_corpus(root)
    assert len(corpus.problems) == problems, corpus.problems
    return [(" ".join(u.words), u.speaker, u.start, u.end) for u in corpus.utterances]


def eaf(tiers):
    """From each tier's attributes to its (text, start, end) in ms, or (text, id referred to)."""
    slots, body = [], ""
    for t, (attributes, annotations) in enumerate(tiers.items()):
        body += f"<TIER {attributes}>"
        for a, (text, *place) in enumerate(annotations):
            kind, where = "REF_ANNOTATION", f'ANNOTATION_REF="{place[0]}"'
            if len(place) == 2:
                kind = "ALIGNABLE_ANNOTATION"
                where = f'TIME_SLOT_REF1="t{len(slots)}" TIME_SLOT_REF2="t{len(slots) + 1}"'
                slots += place
            body += f'<ANNOTATION><{kind} ANNOTATION_ID="a{t}{a}" {where}>\n<ANNOTATION_VALUE>'
            body += f"{escape(text)}</ANNOTATION_VALUE></{kind}></ANNOTATION>"
        body += "</TIER>"
    order = "".join(
        f'<TIME_SLOT TIME_SLOT_ID="t{n}" TIME_VALUE="{t}"/>' for n, t in enumerate(slots)
    )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<ANNOTATION_DOCUMENT>'
    return f"{head}<TIME_ORDER>{order}</TIME_ORDER>{body}</ANNOTATION_DOCUMENT>"


@pytest.mark.parametrize(
    "marks",
    [
        "0.0 1.5 speech\n1.5 2.0 silence",
        "0\t15000000\tnonspeech\n15000000\t20000000\tSpeech",
        "speech 0.0 1.5\nnoise 1.5 2.0",
        "",
        "0.0 0.5 g\n0.5 1.0 ow",
        "speech silence",
        "#\n0.5 125 g\n1.0 125 ow",
        "0.0\t1.0\t\n1.0\t2.0\t",
        "0.0 0.5 1\n0.5 1.0 0",
    ],
)
def test_a_text_transcript_is_preferred_to_timed_non_word_labels(tmp_path, marks):
    make(tmp_path, "a.wav", **{"a.txt": "Go on.", "a.lab": marks})
    assert said(tmp_path) == [("go on", None, None, None)]


def test_marks_of_voice_activity_alone_are_no_transcript(tmp_path):
    make(tmp_path, "a.wav", "b.wav", **{"a.lab": "0.0 1.5 speech", "b.lab": "speech"})
    assert said(tmp_path, problems=1) == [("speech", None, None, None)]


def test_two_transcripts_that_differ_are_reported(tmp_path):
    texts = {"a.lab": "twenty one", "a.txt": "21", "b.lab": "GO", "b.txt": "Go!"}
    make(tmp_path, "a.wav", "b.wav", **texts)
    assert [row[0] for row in said(tmp_path, problems=1)] == ["go"]


@pytest.mark.parametrize(
    "name, content",
    [
        ("talk.srt", SRT),
        ("talk.en-GB.srt", SRT.replace("\n", "\r\n")),
        ("talk.SRT", SRT.replace("\n\n", "\n").replace(",", ".").replace("<i>", "{\\an8}♪ ")),
        ("talk.vtt", VTT.replace("<v Ann>", "").replace("<v.loud Bo>", "<c.red>")),
        ("talk.eaf", eaf({'TIER_ID="default"': [("7", 63000, 64000), ("Go on", 1000, 2500)]})),
    ],
)
def test_each_cue_is_an_utterance_and_no_folders_name_is_a_word(tmp_path, name, content):
    texts = {f"{folder}/{name}": content for folder in ("first", "second")}
    rows = said(make(tmp_path, "first/talk.wav", "second/talk.wav", **texts))
    assert rows[:2] == [("go on", "first", 1, 2.5), ("7", "first", 63, 64)] and len(rows) == 4


def test_subtitles_may_name_their_speakers(tmp_path):
    expected = [("go on", "Ann", 1, 2.5), ("7", "Bo", 63, 64)]
    assert said(make(tmp_path / "tags", "a.wav", **{"a.vtt": VTT})) == expected
    named = VTT.replace("<v Ann>", "Ann: ").replace("<v.loud Bo>", "Bo: ")
    assert said(make(tmp_path / "colons", "a.wav", **{"a.vtt": named})) == expected


def test_elan_gives_each_participants_speech_and_not_its_translation(tmp_path):
    tiers = {
        'TIER_ID="ref@A" PARTICIPANT="Ann"': [("story.001", 1000, 2500)],
        'TIER_ID="tx@A" PARENT_REF="ref@A"': [("Go on", "a00")],
        'TIER_ID="ft@A" PARENT_REF="tx@A"': [("Weiter", "a10")],
        'TIER_ID="Bo"': [("7", 63000, 64000)],
        'TIER_ID="German" PARENT_REF="Bo"': [("sieben", "a30")],
        'TIER_ID="Comments"': [("a door slams", 0, 500)],
    }
    make(tmp_path, "a.wav", **{"a.eaf": eaf(tiers)})
    assert said(tmp_path) == [("go on", "Ann", 1, 2.5), ("7", "Bo", 63, 64)]


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("talk.cha", "*CHI: more", "talk.cha: is a kind of transcript that we do not read"),
        ("talk.srt", SRT.replace("01:03,000", "soon"), "talk.srt, line 7: needs times"),
        ("talk.eaf", eaf({})[:-9], "talk.eaf, line 2: is not valid XML"),
    ],
)
def test_a_transcript_that_cannot_be_read_is_named(tmp_path, name, content, cause):
    make(tmp_path, "first/talk.wav", "second/talk.wav", **{f"first/{name}": content})
    with pytest.raises(FileError, match=cause):
        read_corpus(tmp_path)


TEXTS = st.lists(st.text("aé7<&\"'", min_size=1), min_size=1, max_size=3).map(" ".join)
CUES = st.lists(st.tuples(TEXTS, st.integers(1, 10**7)), min_size=1, max_size=5)


@given(CUES, st.sampled_from(["srt", "vtt", "eaf"]))
def test_any_cues_are_read_as_they_were_written(tmp_path_factory, drawn, kind):
    def clock(ms):
        return f"{ms // 3600000:02}:{ms // 60000 % 60:02}:{ms // 1000 % 60:02}.{ms % 1000:03}"

    ends = np.cumsum([length for _, length in drawn]).tolist()
    cues = [(text, end - length, end) for (text, length), end in zip(drawn, ends, strict=True)]
    content = "WEBVTT\n\n" * (kind == "vtt") + "".join(
        f"{n}\n{clock(start)} --> {clock(end)}\n{html.escape(text)}\n\n"
        for n, (text, start, end) in enumerate(cues, 1)
    )
    path = tmp_path_factory.mktemp("cues") / "a"
    path.write_text(eaf({'TIER_ID="a"': cues}) if kind == "eaf" else content, "utf-8")
    found = read_elan(path)[0].segments if kind == "eaf" else read_subtitles(path)[""]
    assert [(s.text, round(s.start * 1000), round(s.end * 1000)) for s in found] == cues


def test_speakers_tiers_of_words_are_cut_into_turns_with_their_own_phones(tmp_path):
    tiers = {
        "A - words": [Segment("go", 0, 1), Segment("on", 1.5, 2), Segment("yes", 4, 5)],
        "A - phones": [Segment("Y", 4, 4.5)],
        "B - words": [Segment("sil", 1, 1.5), Segment("no", 2.5, 3.5)],
        "B - phones": [Segment("N", 2.5, 3)],
    }
    write_textgrid(tmp_path / "a.TextGrid", 5, tiers)
    expected = [("go on", "A", 0, 2), ("yes", "A", 4, 5), ("no", "B", 2.5, 3.5)]
    assert said(make(tmp_path, "a.wav")) == expected
    phones = [u.phones for u in read_corpus(tmp_path).utterances]
    assert phones == [None, (Segment("Y", 0, 0.5),), (Segment("N", 0, 0.5),)]


@pytest.mark.parametrize(
    "gains, bo_starts, channels",
    [
        ([[1, 0.1], [0.1, 1]], 1, [0, 1]),
        ([[0, 1], [1, 0]], 1, [1, 0]),
        ([[1, 0.003], [0.2, 0.03]], 1, [0, 1]),
        ([[1, 0], [0, 1]], 0, [0, 1]),
        ([[1, 1], [0.2, 0.2]], 1, [None, None]),
        ([[1, 0], [0.2, 0]], 1, [None, None]),
        ([[1, 1], [1, 1]], 0, [None, None]),
    ],
    ids=["in order", "swapped", "a faint line", "at once", "mixed", "one dead", "mixed at once"],
)
def test_speakers_get_channels_only_where_the_audio_supports_it(
    tmp_path, gains, bo_starts, channels
):
    noise, voices = np.random.default_rng(0).normal(0, 0.1, (3, 16000)), np.zeros((16000, 2))
    voices[:8000, 0], voices[8000 * bo_starts :][:8000, 1] = noise[:2, :8000]
    soundfile.write(tmp_path / "call.wav", voices @ gains + 1e-3 * noise[2:].T, 8000)
    tiers = {"ann": [Segment("yes", 0, 1)], "bo": [Segment("no", bo_starts, bo_starts + 1)]}
    write_textgrid(tmp_path / "call.TextGrid", 2, tiers)
    assert [u.channel for u in read_corpus(tmp_path).utterances] == channels


@pytest.mark.parametrize(
    "texts",
    [
        *(
            {"list.csv": f"audio,text,channel\ncall.wav,yes,{a}\ncall.wav,no,{b}"}
            for a, b in ("01", "12", "AB", ("left", "Right"), ("0.0", "1.0"))
        ),
        {"wav.scp": "r call.wav", "text": "a yes\nb no", "segments": "a r 0 1 0\nb r 0 1 1"},
    ],
)
def test_a_named_channel_gives_the_features_of_that_channel_alone(tmp_path, texts):
    sides = np.random.default_rng(0).normal(0, 0.1, (8000, 2)).astype("f4")
    soundfile.write(tmp_path / "call.wav", sides, 8000, "FLOAT")
    utterances, analysis = read_corpus(make(tmp_path, **texts)).utterances, MFCC(8000)
    for utterance, side in zip(utterances, sides.T, strict=True):
        frames = FeatureCache(tmp_path / "cache").frames(utterance, analysis)
        assert np.array_equal(frames.values, analysis(side.copy()).values)


@pytest.mark.parametrize("value", ["BBC One", "3"])
def test_a_channel_column_that_chooses_nothing_is_ignored(tmp_path, value):
    soundfile.write(tmp_path / "a.wav", np.ones(80), 8000)
    make(tmp_path, **{"list.csv": f"audio,text,channel\na.wav,yes,{value}"})
    assert read_corpus(tmp_path).utterances[0].channel is None


def linked(content, *media):
    header = "".join(f'<MEDIA_DESCRIPTOR MEDIA_URL="file:///{m}/>' for m in media)
    return content.replace("<TIME_ORDER>", f"<HEADER>{header}</HEADER><TIME_ORDER>")


@pytest.mark.parametrize(
    "media, start",
    [
        (['a%20b.mp4" TIME_ORIGIN="9000"', 'C:/x/A%20b.wav" TIME_ORIGIN="500"'], 1.5),
        (['a%20b.mp4" TIME_ORIGIN="9000"', 'a%20b.wav"'], 1),
        (['x.mp4"', 'renamed.wav" MIME_TYPE="audio/x-wav" TIME_ORIGIN="2000"'], 3),
    ],
)
def test_elans_times_count_from_the_origin_of_their_own_recording(tmp_path, media, start):
    content = linked(eaf({'TIER_ID="default"': [("go", 1000, 2000)]}), *media)
    assert said(make(tmp_path, "a b.wav", **{"a b.eaf": content})) == [
        ("go", None, start, start + 1)
    ]


def test_unaligned_slots_are_bounded_by_their_neighbours_and_affect_no_other_tier(tmp_path):
    spoken = [("a", "", 900), ("b", 1000, ""), ("c", "", 2000), ("d", 3000, "")]
    content = eaf({'TIER_ID="Bo"': spoken, 'TIER_ID="notes"': [("x", 4000, ""), ("y", "", "")]})
    make(tmp_path, "a.wav", **{"a.eaf": content.replace(' TIME_VALUE=""', "")})
    assert said(tmp_path) == [("a", "Bo", 0, 0.9), ("b c", "Bo", 1, 2), ("d", "Bo", 3, 4)]


@given(st.permutations(range(5)))
def test_the_parts_of_an_annotation_keep_their_order_in_any_file(tmp_path_factory, order):
    def place(n):
        return "a00" + f'" PREVIOUS_ANNOTATION="a1{order.index(n - 1)}' if n else "a00"

    words = [("abcde"[n], place(n)) for n in order]
    path = tmp_path_factory.mktemp("parts") / "a"
    path.write_text(eaf({'TIER_ID="ref"': [("1", 0, 9)], 'TIER_ID="tx" PARENT_REF="ref"': words}))
    assert read_elan(path)[1].segments == [Segment("a b c d e", 0, 0.009)]


@pytest.mark.parametrize(
    "tiers, speaker",
    [
        ("A_phrase-segnum-en *** > A_phrase-txt-qaa! > A_word-txt-qaa | Interlinear-title-en", "A"),
        ("A_phrase-segnum-en > A_word-txt-qaa! > A_phrase-gls-en", "A"),
        ("Transcription! > Free_Translation", None),
        ("utterance_id > utterance! > utterance_translation", None),
        ("ref@FT > orth@FT! > word@FT", "FT"),
        ("K-Spch! K | K-RGU K | marker", "K"),
        ("Commentator! | A_gesture", "Commentator"),
        ("Bo! | Hands coded", "Bo"),
    ],
)
def test_the_speech_is_found_among_the_tiers_of_other_tools(tmp_path, tiers, speaker):
    """Independent tiers, each with its children. The speech has a `!`."""
    written = {}
    for family in tiers.split(" | "):
        (parent, *more), *children = (tier.split() for tier in family.split(" > "))
        extra = "".join(
            f' {"LINGUISTIC_TYPE_REF" if word == "coded" else "PARTICIPANT"}="{word}"'
            for word in more
        )
        first, name = f"a{len(written)}0", parent.strip("!")
        written[f'TIER_ID="{name}"{extra}'] = [("go" if "!" in parent else "x", 0, 1000)]
        for (child,) in children:
            key = f'TIER_ID="{child.strip("!")}" PARENT_REF="{name}"'
            written[key] = [("go" if "!" in child else "x", first)]
    kind = '<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="coded" CONTROLLED_VOCABULARY_REF="v"/>'
    make(tmp_path, "a.wav", **{"a.eaf": eaf(written).replace("<TIER ", kind + "<TIER ", 1)})
    assert said(tmp_path) == [("go", speaker, 0, 1)]


def cues_of(folder, *texts):
    cues = (f"00:0{n}.000 --> 00:0{n + 1}.000\n{text}\n\n" for n, text in enumerate(texts))
    (path := folder / "a.vtt").write_text("WEBVTT\n\n" + "".join(cues), "utf-8")
    rows = [(s.start, who, s.text) for who, own in read_subtitles(path).items() for s in own]
    return [f"{who}/{text}".lstrip("/") for _, who, text in sorted(rows)]


@pytest.mark.parametrize(
    "texts, expected",
    [
        (
            [" \ngo<00:00:00.500><c> on</c>", "go on\n ", "go on\nno", "no\n ", "no\nno"],
            ["go on", "no", "no"],
        ),
        (["a", "a\nb", "a\nb\nc", "b\nc\nd"], ["a", "b", "c", "d"]),
        (["no", "no", "no"], ["no", "no", "no"]),
        (["NOTE THIS", "{i}GO{/i}<br>ON\\NNOW"], ["NOTE THIS", "GO ON NOW"]),
        (["<ruby>山<rt>yama</rt></ruby>"], ["山"]),
        (["[door slams]", "(LAUGHS) ♪", "go [door slams] on"], ["go [door_slams] on"]),
        (
            ["- ANN: Go.\n- BO: No.", "Mind: no", "x", "y"],
            ["ANN/Go.", "BO/No.", "Mind: no", "x", "y"],
        ),
        (["[SPEAKER_00]: go", "Lee, Ann (she/her): no"], ["SPEAKER_00/go", "Lee, Ann/no"]),
    ],
    ids=["automatic", "roll-up", "repeats", "styles", "ruby", "sounds", "capitals", "meetings"],
)
def test_captions_give_each_spoken_word_once(tmp_path, texts, expected):
    assert cues_of(tmp_path, *texts) == expected


@pytest.mark.parametrize("form", ["{0}_{1}", "{0} {1}", "{0}-{1}", "{1}@{0}", "{0} ({1})"])
def test_a_speakers_tiers_may_be_named_in_other_ways(tmp_path, form):
    tiers = {
        form.format(name, kind): [Segment(text, start, start + 1)]
        for start, name in enumerate("AB")
        for kind, text in (("words", "go"), ("phones", "G"))
    }
    write_textgrid(tmp_path / "a.TextGrid", 2, tiers)
    assert said(make(tmp_path, "a.wav")) == [("go", "A", 0, 1), ("go", "B", 1, 2)]


@pytest.mark.parametrize(
    "content",
    [
        "0.5\t1.0\tgo\n\\\t100.0\t2000.0\n1.0\t1.5\t\n1.5\t2.0\ton",
        "0 100000 go -12.500000\n100000 200000 on -3.100000",
        "0 10 sil -1.000000 SENT-START\n10 20 g -2.500000 GO\n20 30 ow -1.000000\n"
        "30 4000 on -3.100000 ON -9.000000",
        "<p>Go<br><i>on</i>&nbsp;</p>",
        "[00:00.000 --> 00:02.000]  Go\n[00:02.000 --> 00:04.000]  on\n",
        "1\n00:00:01,000 —> 00:00:02,000\ngo -->\n\n2\n00: 00: 02, 000 -- > 00:00:03,000\non",
    ],
    ids=[
        "audacity",
        "htk",
        "htk's phones",
        "a web page",
        "whisper",
        "subtitles through a translator",
    ],
)
def test_time_stamps_in_a_text_file_are_not_words(tmp_path, content):
    assert (
        " ".join(row[0] for row in said(make(tmp_path, "a.wav", **{"a.txt": content}))) == "go on"
    )


@pytest.mark.parametrize("form", ["txt/{}/1.txt", "wav/{}/1.normalized.txt"])
def test_transcripts_may_be_in_a_separate_folder_tree(tmp_path, form):
    make(
        tmp_path,
        "wav/ann/1.wav",
        "wav/bo/1.wav",
        **{form.format("ann"): "go", form.format("bo"): "no"},
    )
    assert [row[:2] for row in said(tmp_path)] == [("go", "ann"), ("no", "bo")]


def test_folders_are_not_labels_if_unread_files_may_be_transcripts(tmp_path):
    make(tmp_path, "yes/a.wav", "no/b.wav", **{"yes/a.json": "{}"})
    with pytest.raises(FileError, match=r"a\.json: may be a transcript"):
        read_corpus(tmp_path)


@pytest.mark.parametrize("name, speaker", [("Ann", "Ann"), ("text", None)])
def test_praats_own_tiers_and_those_of_notes_are_no_speakers(tmp_path, name, speaker):
    labels = {name: "Go.", f"{name}/word": "go", f"{name}/phon": "g", "Ann notes": "unsure"}
    tiers = {tier: [Segment(label, 0, 1)] for tier, label in labels.items()}
    tiers["silences"] = [Segment("sounding", 0, 1), Segment("silent", 1, 2)]
    write_textgrid(tmp_path / "a.TextGrid", 2, tiers)
    assert said(make(tmp_path, "a.wav")) == [("go", speaker, 0, 1)]
    assert read_corpus(tmp_path).utterances[0].phones == (Segment("g", 0, 1),)


@settings(max_examples=20)
@given(
    st.lists(st.text("aé7", min_size=1, max_size=4), min_size=1, max_size=5),
    st.sampled_from(["{w}", "{n}.0\t{n}.5\t{w}", "{n}00000 {n}50000 {w} -1.500000"]),
    st.sampled_from(["a.lab", "a.txt"]),
)
def test_any_plain_or_timed_labels_give_their_words(tmp_path_factory, words, form, name):
    content = "\r\n".join(form.format(n=n, w=word) for n, word in enumerate(words))
    root = make(tmp_path_factory.mktemp("labels"), "a.wav", **{name: content})
    assert said(root) == [(" ".join(words), None, None, None)]

import base64
import io
import re
import shutil

import numpy as np
import pytest
import soundfile
from PIL import Image

from seqmodels.aligner.output import Style, write_alignments
from seqmodels.aligner.report import MAX_STRETCHES, worst_stretches
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Flag, Transcript

MARKUP = '"><img src=x onerror="document.title=1"></script>{{7*7}}'
BROWSERS = "chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"


def spaced(confidences, flags=()):
    """An alignment with a word each 3 s."""
    words = tuple(Segment(f"w{n}", 3 * n, 3 * n + 0.3, c) for n, c in enumerate(confidences))
    return Transcript(words, typed=words, flags=flags)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The page of an utterance from 2 s on, whose worst word is a 2 kHz tone from 4 to 4.5 s."""
    folder, seconds = tmp_path_factory.mktemp("report"), np.arange(8 * 16000) / 16000
    tone = 0.5 * np.sin(2 * np.pi * 2000 * seconds) * (abs(seconds - 4.25) < 0.25)
    soundfile.write(folder / "a.wav", tone, 16000)
    words = Segment("fine", 1.5, 2, 0.9), Segment(MARKUP, 2, 2.5, 0.1)
    phones = Segment("t͡ʃ", 2, 2.25, 0.2), Segment("aː", 2.25, 2.5, 0.7)
    result = Transcript(words, phones, 6.0, -1.0, "mismatch", MARKUP, typed=words)
    utterance = Utterance("a", folder / "a.wav", (), start=2.0, text=MARKUP)
    write_alignments(folder, [utterance], [result], {}, Style(transcribed_by=MARKUP))
    return folder / "report.html"


def test_flags_come_first_then_the_least_sure_words_and_no_stretch_twice():
    flags = Flag("doubtful", 3, 3.3, "w1"), Flag("not_typed", 20, 50)
    found = worst_stretches([spaced([0.9, 0.0, 0.4], flags), spaced([0.2])])
    assert [(s.item, s.fault.kind, s.fault.text) for s in found] == [
        (0, "not_typed", ""),
        (0, "doubtful", "w1"),
        (1, "word", "w0"),
        (0, "word", "w2"),
        (0, "word", "w0"),
    ]
    assert (found[0].start, found[0].end) == (19, 24)


def test_one_bad_recording_does_not_fill_the_report():
    found = worst_stretches([spaced([0.01] * 50), spaced([0.4, 0.9])])
    assert len(found) == MAX_STRETCHES and [s.confidence for s in found if s.item] == [0.4]


def test_the_sound_and_the_picture_are_those_of_the_stretch(report):
    page = report.read_text("utf-8")
    picture, sound = (io.BytesIO(base64.b64decode(x)) for x in re.findall(r'base64,([^"]+)', page))
    samples, rate = soundfile.read(sound)
    assert np.flatnonzero(abs(samples) > 0.1)[[0, -1]] / rate == pytest.approx([1, 1.5], abs=1e-3)
    is_dark = np.array(Image.open(picture)) < 40
    rows, columns = np.nonzero(is_dark)
    assert 8000 * (1 - rows.mean() / len(is_dark)) == pytest.approx(2000, abs=60)
    edges = 2.5 * np.array([columns.min(), columns.max() + 1]) / is_dark.shape[1]
    assert edges == pytest.approx([1, 1.5], abs=0.005)
    assert "<img src=x" not in page and "{{7*7}}" in page


@pytest.mark.slow
def test_a_browser_shows_the_labels_as_text_and_plays_them_without_a_network(report):
    from playwright.sync_api import sync_playwright

    if not (program := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip("needs Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, requests, errors = browser.new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(report.as_uri())
        assert page.title() == "Alignment report" and page.locator("img").count() == 1
        assert page.locator(".words button").all_text_contents() == ["fine", MARKUP]
        assert page.locator(".low").all_text_contents() == ["t͡ʃ", MARKUP]
        assert MARKUP in page.locator(".notice").text_content()
        assert page.locator("img").evaluate("image => image.naturalWidth") > 1000

        word = page.locator(".words .low")
        box, picture = word.bounding_box(), page.locator("img").bounding_box()
        place = np.array([box["x"] - picture["x"], box["width"]]) / picture["width"]
        assert 2.5 * place == pytest.approx([1, 0.5], abs=0.005)
        word.click()
        sound = page.locator("audio")
        sound.evaluate("a => a.paused || new Promise(done => a.addEventListener('pause', done))")
        first, last, length = sound.evaluate(
            "a => [a.played.start(0), a.played.end(0), a.duration]"
        )
        assert first == pytest.approx(1) and 1.5 <= last < length == pytest.approx(2.5)
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert errors == []

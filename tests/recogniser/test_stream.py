"""Streaming recognition, through `Recogniser.stream` and the command line."""

import io
import json
import logging
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pysubs2
import pytest
import soundfile
import torch

import seqmodels
from seqmodels import SeqmodelsError, speak
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from seqmodels.core.score_stream import ScoreStream, causal_form, look_ahead, why_not_streamable
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.decoding.search import endpointing
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.encoder import front_end_and_encoder
from seqmodels.graphs.grammar import is_large
from seqmodels.graphs.ngram import NGram
from tests.runs import ROOT, run

RATE = 8000
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
SENTENCES = ["seven four nine", "two six", "five three eight"]
STORED = ROOT / "tests" / "checkpoints" / "format3"


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    out, corpus = tmp_path_factory.mktemp("streaming"), ["data.n_speakers=8", "data.max_words=3"]
    run(out, "model=streaming_hmm", "model.units=phones", "objective=em", *corpus)
    return str(out / "model.ckpt")


@pytest.fixture(scope="module")
def grammars(checkpoint):
    """A word loop, which is searched exactly, and an n-gram, which needs a lexicon tree."""
    trained = seqmodels.load(checkpoint)
    large = trained.with_grammar(language_model=trigram(), beam=40)
    assert is_large(large.grammar)
    return {"loop": trained.with_grammar(words=DIGITS), "ngram": large}


@pytest.fixture(params=["loop", "ngram"])
def recogniser(request, grammars):
    return grammars[request.param]


def trigram(without=None):
    words = [word for word in (*DIGITS, "seventy", "sixteen", "forty") if word != without]
    return NGram.estimate(np.random.default_rng(0).choice(words, (200, 4)), 3, words)


def noise(seconds, level=1e-3):
    return level * np.random.default_rng(0).standard_normal(round(seconds * RATE), np.float32)


def talk(sentences=SENTENCES, gap=1.0, level=1e-3):
    """Return the sentences with a gap before each, and the time at which each ends."""
    samples, ends = np.zeros(0, np.float32), []
    for seed, text in enumerate(sentences):
        spoken, samples = (
            speak(text, sample_rate=RATE, seed=seed),
            np.append(samples, noise(gap, 0)),
        )
        ends.append(len(samples) / RATE + spoken.words[-1].end)
        samples = np.append(samples, spoken.samples)
    return samples + noise(len(samples) / RATE, level), ends


def streamed(recogniser, samples, size, rate=RATE):
    stream, chunks = recogniser.stream(rate), np.split(samples, range(size, len(samples), size))
    return [result for chunk in chunks for result in stream.feed(chunk)] + stream.finish()


def words_of(results):
    return [(word.text, word.start, word.end) for result in results for word in result.words]


@pytest.mark.parametrize("rate, size", [(RATE, 7), (RATE, 1000), (RATE, 10**6), (22050, 999)])
def test_chunks_of_any_size_give_the_words_and_times_of_the_whole_file(recogniser, rate, size):
    samples = resample(talk()[0], RATE, rate)
    results, whole = streamed(recogniser, samples, size, rate), recogniser.transcribe(samples, rate)
    assert [result.text for result in results] == SENTENCES
    assert words_of(results) == words_of([whole])
    assert all(0.5 < word.confidence <= 1 for result in results for word in result.words)


@pytest.mark.parametrize("level", [0, 1e-3])
def test_a_result_follows_its_speech_within_0_7_s_and_partial_results_lead_up_to_it(
    recogniser, level
):
    (samples, ends), stream, delays = talk(level=level), recogniser.stream(RATE), []
    partials, samples = [stream.partial.text], np.append(samples, noise(1, level))
    for number, chunk in enumerate(np.split(samples, range(400, len(samples), 400)), 1):
        for result in stream.feed(chunk):
            assert partials[-1] == result.text and stream.partial.text == ""
            assert result.words[-1].end == pytest.approx(ends[len(delays)], abs=0.1)
            delays.append(number * 400 / RATE - ends[len(delays)])
        partials.append(stream.partial.text)
    assert len(delays) == 3 and max(delays) < 0.7 and stream.finish() == []
    assert {"", "seven", "seven four"} <= set(partials)


def test_speech_without_a_pause_is_cut_between_words(recogniser, monkeypatch):
    monkeypatch.setattr(endpointing, "MAX_SECONDS", 2.5)
    text = " ".join(SENTENCES * 3)
    results = streamed(recogniser, talk([text], gap=0)[0], 800)
    assert len(results) > 2 and " ".join(result.text for result in results) == text


@pytest.mark.parametrize("kind", ["speech", "silence", "noise"])
def test_memory_does_not_grow(grammars, kind, monkeypatch):
    monkeypatch.setattr(endpointing, "MAX_SECONDS", 3.0)
    speech = talk([" ".join(SENTENCES * 2)], gap=0)[0]
    samples = {"speech": speech, "silence": noise(6, 0), "noise": noise(6, 0.1)}[kind]
    stream, sizes = grammars["ngram"].stream(RATE), []
    assert bool(stream.feed(samples)) == (kind == "speech")
    tracemalloc.start()
    for _ in range(6):
        assert bool(stream.feed(samples)) == (kind == "speech")
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert min(sizes[-2:]) - max(sizes[:2]) < 50_000  # the frames of those 18 s are 94,000 bytes
    assert len(stream._decoder._features) < 400  # tracemalloc does not see tensors


def test_threads_share_a_recogniser(grammars):
    recogniser = grammars["ngram"].with_grammar(beam=30)  # whose graph is not compiled yet
    clips = [talk(SENTENCES[n:] + SENTENCES[:n], gap=0.3 * n)[0] for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda samples: streamed(recogniser, samples, 800), clips))
    assert together == [streamed(recogniser, samples, 800) for samples in clips]


def test_each_utterance_is_one_phrase_or_is_rejected(grammars):
    recogniser = grammars["loop"].with_grammar(phrases=["Seven, four, nine", "2 6"])
    first, second, *rest = streamed(recogniser, np.append(talk()[0], noise(5)), 800)
    assert [first.typed[0].text, second.typed[0].text] == ["Seven, four, nine", "2 6"]
    assert {result.status for result in rest} == {"no_match"}


def test_hot_words_and_rescoring_apply_to_streams(grammars):
    ngram = trigram(without="six")
    plain, samples = grammars["ngram"].with_grammar(language_model=ngram), talk(["two six"])[0]
    hot = plain.with_hotwords(["Six"])
    choices = plain, hot, hot.with_rescoring(trigram()), hot.with_rescoring(ngram)
    (wrong,), (right,), (rescored,), (unrescorable,) = (streamed(r, samples, 800) for r in choices)
    assert wrong.text != right.text == rescored.text == "two six" and unrescorable.tokens
    assert rescored.score == pytest.approx(choices[2].transcribe(samples, RATE).score)


def test_bad_chunks_are_refused_and_the_stream_goes_on(grammars):
    stream, samples = grammars["loop"].stream(RATE), talk(["two six"], gap=0)[0]
    bad = {"frombuffer": b"ab", "NaN": [0, np.nan], "shape": np.zeros((1, 800)), "array": "a.wav"}
    for message, chunk in bad.items():
        with pytest.raises(SeqmodelsError, match=message):
            stream.feed(chunk)
    buffer, found = np.zeros((100, 2), np.int16), stream.feed(torch.zeros(0))
    for first in range(0, len(samples) - 100, 100):
        buffer[:] = 30_000 * samples[first : first + 100, None]  # as a recorder reuses its buffer
        found += stream.feed(buffer)
    assert [result.text for result in found + stream.finish()] == ["two six"]
    with pytest.raises(SeqmodelsError, match="has finished"):
        stream.feed(samples)
    for rate in 0, 8000.5, None:
        with pytest.raises(SeqmodelsError, match="rate"):
            grammars["loop"].stream(rate)
    assert [streamed(grammars["ngram"], samples[:n], 800) for n in (0, 1, 300)] == [[]] * 3


@pytest.mark.parametrize("name", ["hmm", "ar_hmm", "hybrid", "neural"])
@pytest.mark.parametrize("rate", [6000, 16000])
@torch.no_grad()
def test_incremental_scores_are_those_of_the_whole_clip(name, rate):
    model = causal_form(seqmodels.load(STORED / f"{name}.ckpt").model)
    samples, stream = resample(talk(["two six"], 0.2)[0], RATE, rate), ScoreStream(model, rate)
    pieces = [stream.push(chunk) for chunk in np.array_split(samples, 40)]
    lag = len(samples) / rate - model.hop * sum(len(piece.scores) for piece in pieces)
    assert 0 <= lag - stream.look_ahead < model.hop
    pieces.append(stream.push(samples[:0], final=True))
    whole = model(*ClipSet.of([samples], rate).features([0], model.front_end)).values[0]
    np.testing.assert_allclose(np.concatenate([p.scores for p in pieces]), whole, 1e-4, 1e-2)


def test_a_model_for_whole_recordings_streams_with_a_warning(by_phones, checkpoint, caplog):
    with caplog.at_level(logging.WARNING):
        seqmodels.load(checkpoint).stream(RATE)
        assert not caplog.text
        results = streamed(by_phones.with_grammar(words=DIGITS), talk()[0], 800)
    assert "no speaker adaptation" in caplog.text and by_phones.adaptation
    assert [result.text for result in results] == SENTENCES


@pytest.mark.parametrize("name, reason", [("mpc", "ArcLengths"), ("combination", "members")])
def test_a_model_that_cannot_stream_says_why(name, reason):
    with pytest.raises(SeqmodelsError, match=f"cannot stream.*{reason}"):
        seqmodels.load(STORED / f"{name}.ckpt").stream(RATE)


def test_only_the_streaming_recipe_of_the_network_looks_little_enough_ahead():
    model = seqmodels.load(STORED / "neural.ckpt").model
    for name, seconds in ("neural", 0.3775), ("streaming_neural", 0.1975):
        recipe = compose([f"model={name}"])["model"]
        parts = front_end_and_encoder(recipe["front_end"], recipe["encoder"], 16000)
        model.front_end, model.encoder = parts
        assert look_ahead(model) == pytest.approx(seconds)
        assert ("0.38 s ahead" in (why_not_streamable(model) or "")) == (name == "neural")


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["default", "ctc"])
def test_the_streaming_network_trains_and_streams(tmp_path, objective, caplog):
    options = "model.encoder.layers_ahead=1", "data.max_words=3", "data.n_speakers=8"
    run(tmp_path, "model=streaming_neural", f"objective={objective}", *options, epochs=5)
    recogniser, (samples, ends) = seqmodels.load(tmp_path / "model.ckpt"), talk()
    recogniser = recogniser.with_grammar(language_model=trigram())
    results = streamed(recogniser, samples, 333)
    assert words_of(results) == words_of([recogniser.transcribe(samples, RATE)])
    assert [r.words[-1].end for r in results] == pytest.approx(ends, abs=0.25)
    assert "whole recordings" not in caplog.text


class Pipe(io.BytesIO):
    """A pipe that delivers odd numbers of bytes, and notes what was printed before its end."""

    def __init__(self, data, capsys):
        super().__init__(data)
        self.capsys, self.early = capsys, ""

    def read1(self, size):
        self.early += self.capsys.readouterr().out
        return super().read1(min(size, 1001))


def wav(samples, subtype="PCM_16", length=None):
    soundfile.write(file := io.BytesIO(), samples, RATE, subtype, format="WAV")
    data = file.getvalue()
    at = data.index(b"data") + 4
    return data if length is None else data[:at] + length.to_bytes(4, "little") + data[at + 4 :]


@pytest.fixture
def piped(checkpoint, capsys, monkeypatch):
    def command(data, *options):
        pipe = Pipe(data, capsys)
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe, isatty=lambda: False))
        main(["transcribe", checkpoint, "-", *options])
        return pipe.early, capsys.readouterr().out

    return command


def test_standard_input_is_transcribed_as_it_arrives(piped):
    samples = talk()[0]
    for data, *options in [
        (wav(samples, length=0x80000000),),  # as arecord writes it
        (wav(np.stack([samples] * 2, 1), "PCM_24", length=0),),
        (wav(samples, "FLOAT") + wav(samples),),  # only the declared length is audio
        ((samples * 30_000).astype("<i2").tobytes(), "--rate", "8000"),
    ]:
        assert piped(data, *options) == ("seven four nine\ntwo six\n", "five three eight\n")


@pytest.mark.parametrize("file_format", ["srt", "vtt"])
def test_streamed_subtitles_form_one_file(piped, file_format):
    text = "".join(piped(wav(talk()[0]), "--format", file_format))
    assert [cue.text for cue in pysubs2.SSAFile.from_string(text)] == SENTENCES
    assert "\n3\n" in text and text.count("WEBVTT") == (file_format == "vtt")


@pytest.mark.parametrize(
    "data, options, message",
    [
        (b"", [], "no samples"),
        (bytes(100), [], "--rate"),
        (bytes(100), ["--rate", "0"], "sample rate"),
        (b"OggS" + bytes(100), ["--rate", "8000"], "pass it as a file"),
        (wav(noise(1))[:30], [], "damaged"),
        (wav(noise(1), "IMA_ADPCM"), [], "compressed"),
        (wav(noise(1)), ["--rate", "16000"], "8000 Hz"),
        (wav(noise(1)), ["--output", "out"], "takes no"),
    ],
    ids=range(8),
)
def test_bad_standard_input_is_explained(piped, data, options, message):
    with pytest.raises(SystemExit, match=message):
        piped(data, *options)


def test_listen_prints_what_the_microphone_hears(checkpoint, capsys, monkeypatch):
    class Recorder:
        def __init__(self, callback, samplerate, **_):
            self.receive, self.blocks = callback, np.array_split(talk()[0][:, None], 50)
            assert samplerate == RATE

        def __enter__(self):
            closed.clear()

        def __exit__(self, *_):
            closed.append(True)

        @property
        def active(self):
            if not self.blocks:
                raise KeyboardInterrupt
            block = self.blocks.pop(0)
            self.receive(block, len(block), None, SimpleNamespace(input_overflow=not self.blocks))
            return True

    closed, library = [], mock.Mock(InputStream=Recorder, PortAudioError=OSError)
    library.query_devices.return_value = {"default_samplerate": 8000.0}
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    main(["listen", checkpoint, "--json", "--microphone", "3"])
    library.query_devices.assert_called_with(3, "input")
    printed = capsys.readouterr()
    library.query_devices.side_effect = ValueError("No input device matching 'usb'")
    with pytest.raises(SystemExit, match="cannot open the microphone"):
        main(["listen", checkpoint, "--microphone", "usb"])
    assert [json.loads(line)["text"] for line in printed.out.splitlines()] == SENTENCES
    assert closed and "audio was lost" in printed.err
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    with pytest.raises(SystemExit, match="pip"):
        main(["listen", checkpoint])


@pytest.mark.parametrize("rate, size", [(16000, 1234), (8000, 40_000)])
def test_english_streams_the_words_of_the_whole_file(rate, size):
    english, samples = seqmodels.load("english"), read_audio(ROOT / "examples/raffle.opus", rate)[0]
    samples = np.concatenate([samples, np.zeros(rate), samples[11 * rate :]])
    stream, stereo = english.stream(rate), np.stack([samples, -samples], 1)
    results = [r for n in range(0, len(stereo), size) for r in stream.feed(stereo[n : n + size])]
    streamed = [word for result in results + stream.finish() for word in result.words]
    whole = english.transcribe(samples, rate)
    assert [(w.text, w.start) for w in streamed] == [(w.text, w.start) for w in whole.words]
    assert results and whole.text.count("thirty dollars each") == 2

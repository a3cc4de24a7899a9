import gc
import io
import weakref

import numpy as np
import pytest
import soundfile
import torch
from torch.nn.utils.rnn import pad_sequence

import seqmodels
from seqmodels.base.errors import AudioError, SeqmodelsError
from tests.runs import ROOT

SEVEN = ROOT / "tests/checkpoints/seven.wav"


@pytest.fixture(scope="module")
def stored():
    return seqmodels.load(ROOT / "tests/checkpoints/format1/hmm.ckpt")


def test_a_files_bytes_or_the_open_file_give_what_its_path_gives(stored):
    expected, content, written = stored.transcribe(SEVEN), SEVEN.read_bytes(), io.BytesIO()
    written.write(content)
    with open(SEVEN, "rb") as file:
        for audio in content, bytearray(content), written, file:
            assert stored.transcribe(audio) == expected
    results = stored.transcribe_all([content[:-200], b"no audio", b""])
    assert [result.status for result in results] == ["truncated", "unreadable", "empty"]
    with pytest.raises(AudioError, match="not audio"):
        stored.align(b"no audio", "seven")


@pytest.mark.parametrize("n_clips", [2, 3])
def test_a_stack_of_clips_is_not_mixed_into_one(stored, digits, n_clips):
    clips = [torch.tensor(soundfile.read(u.audio)[0]) for u in digits.utterances[1 : 1 + n_clips]]
    shortest = min(map(len, clips))
    for batch in pad_sequence(clips, True), torch.stack([clip[:shortest] for clip in clips]):
        with pytest.raises(SeqmodelsError, match="rows contain different sounds.*transcribe_all"):
            stored.transcribe(batch, 8000)
        assert len(stored.transcribe_all(batch, 8000)) == n_clips


def test_channels_of_one_sound_may_still_come_first(stored, caplog):
    x = torch.tensor(soundfile.read(SEVEN)[0])
    for rows in [x], [x, 0 * x], [x, -x], [x, x.roll(1), 0.5 * x.roll(2)]:
        assert stored.transcribe(torch.stack(rows), 8000).text == "seven"
    assert not caplog.text


@pytest.mark.parametrize("kind", ["a faint clip", "a like clip", "a call"])
def test_rows_that_may_be_clips_are_refused_with_both_remedies(stored, kind):
    x = torch.tensor(soundfile.read(SEVEN)[0])
    rows = {
        "a faint clip": [x, 0.01 * x.flip(0)],
        "a like clip": [x, 0.5 * x + x.flip(0)],
        "a call": [torch.cat([x, 0 * x]), torch.cat([0 * x, x.flip(0)])],
    }[kind]
    with pytest.raises(SeqmodelsError, match="pass samples.T.*transcribe_all"):
        stored.transcribe(torch.stack(rows), 8000)
    assert not stored.transcribe(torch.stack(rows).T, 8000).failed


def test_raw_pcm_bytes_get_an_error_whose_advice_works(stored):
    pcm = soundfile.read(SEVEN, dtype="int16")[0]
    for first in (0, 0), (-1, -1), (-1025, 144):  # the last two begin like an MP3 frame
        data = np.append(first, pcm).astype(np.int16).tobytes()
        with pytest.raises(AudioError, match=r"np.frombuffer\(data, np.int16\)"):
            stored.transcribe(data, 8000)
        assert stored.transcribe(np.frombuffer(data, np.int16), 8000).text == "seven"


def test_samples_have_the_limits_of_a_file(stored):
    x = soundfile.read(SEVEN, dtype="float32")[0]
    with pytest.raises(AudioError, match="999 Hz, outside"):
        stored.transcribe(x, 999)
    endless = np.broadcast_to(np.float32(0.1), 7 * 3600 * 8000)
    assert [r.status for r in stored.transcribe_all([endless, x], 8000)] == ["too_long", "ok"]


def test_a_file_called_english_does_not_replace_the_shipped_model(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored.save("english")
    assert len(seqmodels.load("english").grammar.words) > 40_000
    assert len(seqmodels.load("./english").grammar.words) == 10


def test_the_error_for_a_list_of_clips_names_transcribe_all(stored):
    with pytest.raises(SeqmodelsError, match="transcribe_all"):
        stored.transcribe([SEVEN, SEVEN], 8000)


def test_new_weights_keep_the_garbage_model(by_phones):
    said = seqmodels.speak("one four seven two nine six eight").samples
    spotter, plain = (
        by_phones.with_grammar(words=["seven", "six"], garbage=garbage).with_grammar(beam=200)
        for garbage in (True, False)
    )
    assert spotter.transcribe(said, 8000).text == "seven six"
    assert len(plain.transcribe(said, 8000).tokens) > 2


def test_a_loaded_model_shares_its_graphs_with_the_one_that_adapts(by_phones):
    assert by_phones.adaptation.model.topology is by_phones.model.topology


def test_forward_decoding_ranks_words_by_the_sum_over_their_paths(digit_run, digits):
    plain = seqmodels.load(digit_run / "model.ckpt").with_grammar(lm_weight=200.0)
    plain.adaptation, audio = None, digits.split("test")[0].audio
    best, summed = (
        r.transcribe(audio, n_best=10) for r in (plain, plain.with_grammar(forward=True))
    )
    scores, transitions = plain.frame_scores(audio).detach() / 200, plain.model.transitions() / 200
    totals = {
        word: seqmodels.log_likelihood(
            plain.transcript_graph(word), scores[None], [len(scores)], transitions
        ).item()
        + plain.grammar.log_probability([word])
        for word in plain.grammar.words
    }
    found = {own.text: own.score for own in (summed, *summed.alternatives)}
    assert list(found) == sorted(totals, key=totals.get, reverse=True)
    assert found == pytest.approx(totals, abs=1e-2) and summed.score > best.score + 1


def test_steady_noise_gives_no_words_but_a_word_in_noise_is_recognised(stored):
    noise = torch.randint(-1, 2, (40000,), generator=torch.Generator().manual_seed(0)) / 32768
    for sound in noise, noise + 1e-3 * torch.sin(torch.arange(40000) * torch.pi / 80):
        found = stored.transcribe(sound, 8000)
        assert not found.words and "steady" in found.problem
    x = torch.tensor(soundfile.read(SEVEN)[0])
    noise[20000:][: len(x)] += x * noise.std() / x.std()
    assert stored.transcribe(noise, 8000).words


def test_a_word_list_over_the_limit_is_refused(stored):
    with pytest.raises(SeqmodelsError, match="200,000 different words"):
        stored.with_grammar(words=map("w{}".format, range(200_000)))


def test_cached_transcript_graphs_last_exactly_as_long_as_their_model():
    recognisers = [seqmodels.load(ROOT / "tests/checkpoints/format1/hmm.ckpt") for _ in range(6)]
    graphs = [weakref.ref(r.transcript_graph("seven")) for r in recognisers]
    gc.collect()
    assert graphs[0]() is recognisers[0].transcript_graph("seven")
    recognisers.clear()
    gc.collect()  # frees the topologies
    gc.collect()  # frees their caches
    assert [graph() for graph in graphs] == [None] * 6

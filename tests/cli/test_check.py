import io

import numpy as np
import soundfile

from seqmodels.cli.check import check


def noise(path, seed, seconds=0.5, rate=8000):
    samples = np.random.default_rng(seed).normal(0, 0.1, int(seconds * rate))
    soundfile.write(path, samples, rate)


def test_a_valid_corpus_passes_even_with_words_that_cmudict_lacks(tmp_path, monkeypatch):
    noise(tmp_path / "a.wav", 0)
    (tmp_path / "a.lab").write_text("one да", "utf-8")
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert check(str(tmp_path)) == 0
    terminal.seek(0)
    assert r"\u0434\u0430: 1" in (report := terminal.read()) and "No problems" in report


def test_every_problem_is_reported_in_one_pass(tmp_path, capsys):
    for seed, name in enumerate(["good", "blank", "odd"]):
        noise(tmp_path / f"{name}.wav", seed)
    soundfile.write(tmp_path / "copy.flac", *soundfile.read(tmp_path / "good.wav", dtype="int16"))
    noise(tmp_path / "brief.wav", 3, seconds=0.05)
    noise(tmp_path / "fast.wav", 4, rate=16000)
    noise(tmp_path / "empty.wav", 5, seconds=0)
    soundfile.write(tmp_path / "silent.wav", np.zeros(4000), 8000)
    (tmp_path / "broken.wav").write_text("this is not audio")
    (tmp_path / "lexicon.txt").write_text("one W AH N\ntwo\n")
    (tmp_path / "words.arpa").write_text("not a language model")
    names = ["good", "brief", "fast", "empty", "silent", "broken", "gone"]
    rows = [f"{name}.wav,one,train" for name in names]
    rows += ["copy.flac,one,test", "blank.wav,,train", "odd.wav,six six,train", "x.wav,one,tset"]
    (tmp_path / "list.csv").write_text("\n".join(["audio,text,split", *rows]))

    assert check(str(tmp_path)) == 1
    report = capsys.readouterr().out
    for expected in [
        'list.csv, line 12: the split "tset"',
        'lexicon.txt, line 2: "two" has no phones',
        "words.arpa",
        "empty [empty]",
        "silent [silent]",
        "broken [unreadable]",
        "gone [missing]",
        "Empty transcripts (1):\n  blank",
        "brief: 0.05 s",
        "fast.wav: 16000 Hz, not 8000 Hz",
        "good (train), copy (test)",
        "six: 2",
        "12 problems",
    ]:
        assert expected in report


def test_a_corpus_with_no_good_row_still_has_all_its_rows_listed(tmp_path, capsys):
    (tmp_path / "list.csv").write_text("audio,text\n" + ",one\n" * 9)
    (tmp_path / "mine").write_text("one\n")
    assert check(str(tmp_path / "list.csv"), lexicon=str(tmp_path / "mine")) == 1
    report = capsys.readouterr().out
    assert report.count("names no audio") == 9 and '"one" has no phones' in report

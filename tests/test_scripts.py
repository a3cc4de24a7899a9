"""End-to-end runs of each script, with synthetic digits in place of FSDD and AN4."""

import importlib
import itertools
import json
import os
import re
import runpy
import shutil
import sys
import time
from collections import Counter

import nbformat
import numpy as np
import pytest
import soundfile
import torch

import seqmodels
from seqmodels.aligner.g2p import ARPABET
from seqmodels.data.audio import read_audio
from seqmodels.data.corpora import named
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.corpora.named import synthetic
from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.data.text.writers import write_textgrid
from seqmodels.data.utterance import Segment
from seqmodels.features.encoder import Encoder
from seqmodels.features.mfcc import MFCC
from seqmodels.graphs.ngram import _kneser_ney
from tests.runs import ROOT, SMALL, python, run, shortened

SCRIPTS = ROOT / "scripts"
BRIEF = ["model.stages.flat.epochs=3", "decoding.lm_weight=8", "decoding.penalty=0"]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """Return a data folder with synthetic digits in the file layouts of FSDD and AN4."""
    root = tmp_path_factory.mktemp("corpora")
    (root / "fsdd").mkdir()
    for take, clip in enumerate(synthetic(n_speakers=2, repeats=3).utterances):
        name = f"{list(DIGITS).index(clip.words[0])}_{clip.speaker}_{4 + take % 30 // 10}.wav"
        shutil.copy(clip.audio, root / "fsdd" / name)

    for folder in "etc", "wav":
        (root / "an4" / folder).mkdir(parents=True)
    etc = root / "an4" / "etc"
    for clip in synthetic(n_speakers=4, repeats=1, max_words=2).utterances:
        (root / "an4" / "wav" / clip.speaker).mkdir(exist_ok=True)
        shutil.copy(clip.audio, root / "an4" / "wav" / clip.speaker)
        split = "test" if clip.speaker == "voice00" else "train"
        with open(etc / f"an4_{split}.fileids", "a") as file:
            print(f"{clip.speaker}/{clip.id}", file=file)
        with open(etc / f"an4_{split}.transcription", "a") as file:
            print(*clip.words, f"({clip.id})", file=file)
    (etc / "an4.dic").write_text("".join(f"{w} {' '.join(p)}\n" for w, p in DIGITS.items()))
    unigrams = "".join(f"-1.08 {word}\n" for word in ["<s>", "</s>", *DIGITS])
    (etc / "an4.lm").write_text(f"\\data\\\nngram 1=12\n\n\\1-grams:\n{unigrams}\n\\end\\\n")
    return root


@pytest.fixture(autouse=True)
def scripts_on_the_path(monkeypatch):
    """Put scripts/ on `sys.path`, as Python does when it runs a script there."""
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.fixture
def script(stand_ins, monkeypatch, capfd):
    """Return a function that runs a script as `__main__` and returns its standard output."""
    monkeypatch.setenv("SEQMODELS_DATA", str(stand_ins))
    threads = torch.get_num_threads()

    def main(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capfd.readouterr()
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        return capfd.readouterr().out

    yield main
    torch.set_num_threads(threads)


@pytest.fixture
def steady_clock(monkeypatch):
    """Make `time.process_time` advance by 60 ms at each call, whatever the machine's speed."""
    readings = itertools.count(step=0.06)
    monkeypatch.setattr(time, "process_time", lambda: next(readings))


@pytest.fixture(scope="module")
def phone_model(tmp_path_factory):
    out = tmp_path_factory.mktemp("phones")
    run(out, "model=hmm", "model.units=phones", "stop_after=mixtures", *BRIEF[1:])
    return out / "model.ckpt"


def table(output):
    """Return the cells of every Markdown table row in the output, without the separator rows."""
    lines = [line for line in output.splitlines() if line.startswith("|") and "---" not in line]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def figure(pattern, text):
    """Return the number that stands at "#" in the first match of a regular expression."""
    return float(re.search(pattern.replace("#", r"(-?\d[\d.]*)"), text)[1])


def edit_distance(reference, hypothesis):
    row = list(range(len(hypothesis) + 1))
    for i, word in enumerate(reference, 1):
        above, row = row, [i]
        for j, other in enumerate(hypothesis):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def errors_of(folder):
    """Count the word errors in each test utterance of a run, from its stored hypotheses."""
    rows = json.loads((folder / "logs/hypotheses.json").read_text())
    return np.array([edit_distance(r["reference"].split(), r["hypothesis"].split()) for r in rows])


def p_value(differences):
    """Return the exact two-sided p-value of a paired permutation test, by enumerating all signs."""
    sizes = [size for size in differences if size]
    totals = [sum(signed) for signed in itertools.product(*((size, -size) for size in sizes))]
    return np.mean(np.abs(totals) >= abs(sum(sizes)))


def one_epoch_of(*stages):
    return [f"model.stages.{stage}.epochs=1" for stage in stages]


def test_every_script_has_a_test():
    assert all(f"test_{path.stem}_" in " ".join(globals()) for path in SCRIPTS.glob("*.py"))


def test_alignment_accuracy_finds_words_and_phones_in_place(script, digit_run, phone_model):
    sizes = ["--minutes", 0.2, "--strings", 3]
    output = script("alignment_accuracy", digit_run / "model.ckpt", "--phones", phone_model, *sizes)
    assert figure("of 60 words, #% lie within", output) > 95
    assert figure(r"another utterance's: \d+ \(#%", output) > 80
    assert figure("the right transcript: #", output) <= 1
    assert "0.2 minutes: status ok" in output and figure("a median of # ms", output) < 10


def test_imperfect_transcripts_finds_the_words_and_the_faults(script, digit_run, capfd):
    chosen = ["--corpus", "fsdd", "--split", "train", "--chapters", 2]
    # The script's targets are for the English model. This small one misses two of the faults.
    with pytest.raises(SystemExit, match="Check failed: found under 98% of words or 90% of faults"):
        script("imperfect_transcripts", digit_run / "model.ckpt", *chosen)
    output = capfd.readouterr().out
    assert figure("#% of 38 words", output) > 89 and figure("# of 4 faulty", output) >= 2
    assert figure("flagged, and # others", output) <= 1


def test_word_confidence_separates_wrong_words(script, digit_run):
    output = script(
        "word_confidence", digit_run / "model.ckpt", "--corpus=an4", "--split=train", "--seed=2"
    )
    assert figure("words: AUC #", output) > 0.9


def test_pause_edges_are_unbiased_in_noise_and_rooms(script):
    output = script("pause_edges", "english", "--voices", 1, "--speakers", 0, "--skip", 10)
    assert abs(figure("conditions: starts \\+?#", output)) < 10
    assert abs(figure("room: .* ends \\+?#", output)) < 30
    assert len(re.findall(r"; 0 of [1-9] final fricatives cut", output)) == 7


def test_pretrained_ctc_tunes_and_tests(script, stand_ins, tmp_path):
    from tests.published import publish

    publish(tmp_path)
    clips = synthetic(n_speakers=2, repeats=3).utterances[:4]
    rows = [
        f"{u.audio},{u.words[0]},{s}" for u, s in zip(clips, ["valid", "test"] * 2, strict=True)
    ]
    (tmp_path / "all.csv").write_text("\n".join(["audio,text,split", *rows]))
    options = ["--model", f"hf:{tmp_path}", "--data", tmp_path / "all.csv", "--rates", 0.1]
    output = script("pretrained_ctc", stand_ins / "an4/etc/an4.lm", *options)
    _, plain, closed, opened = table(output)
    assert all("in 2 words" in row[1] for row in (plain, closed, opened))

    # The network is random, so its rows are compared with decoding under the printed weights.
    greedy = seqmodels.load(f"hf:{tmp_path}")
    systems = [greedy]
    grid = list(itertools.product((0.3, 0.45, 0.6, 0.8, 1.0), (-3.0, -1.5, 0.0, 1.5)))
    for rate, counts, weights in re.findall(r"unknown_rate=(\S+): (\[.*\]); (.*)", output):
        weight, penalty = grid[np.argmin(json.loads(counts))]
        assert (figure("lm_weight=#", weights), figure("penalty=#", weights)) == (weight, penalty)
        grammar = {"language_model": stand_ins / "an4/etc/an4.lm", "unknown_rate": float(rate)}
        systems.append(greedy.with_grammar(**grammar, lm_weight=weight, penalty=penalty, beam=20))
    errors = np.array(
        [
            [edit_distance(u.words, s.transcribe(u.audio).tokens) for u in clips[1::2]]
            for s in systems
        ]
    )
    for row, row_errors in zip((plain, closed, opened), errors, strict=True):
        assert figure("# errors", row[1]) == row_errors.sum()
        assert float(row[2]) == p_value(row_errors - errors[0])


def test_letter_to_sound_learns_a_regular_spelling(script, tmp_path):
    words = [
        "".join(syllables) for syllables in itertools.product(["ka", "to", "mi", "su"], repeat=4)
    ]
    (path := tmp_path / "lexicon.txt").write_text("".join(f"{w} {' '.join(w)}\n" for w in words))
    assert "stress aside: 0.00% of phones" in script("letter_to_sound", "--lexicon", path)


@pytest.mark.usefixtures("steady_clock")
def test_long_training_learns_from_uncut_recordings(script, digit_run, tmp_path, monkeypatch):
    scaled = {
        "models.aligner.stages": {"LONG": 7, "EVEN_CLIP": 3},
        "aligner.segmentation": {"MAX_UNCUT_SECONDS": 7, "SHORTEST": 2},
    }
    for module, limits in scaled.items():  # the recordings last ten seconds, not ten minutes
        for name, seconds in limits.items():
            monkeypatch.setattr(f"seqmodels.{module}.{name}", seconds)
    brief = ["model.units=phones", "stop_after=mixtures", "model.stages.mixtures.repeat=1"]
    chosen = ["--corpus", "fsdd", "--split", "train"]
    output = script("long_training", digit_run / "model.ckpt", tmp_path, *brief, *chosen)
    assert figure("# of 40 words", output) == 40 and figure("#% of edges", output) > 90
    assert figure("the median # ms", output) < 10
    assert "Cut 2 long recordings" in next((tmp_path / "run").rglob("*.log")).read_text()


def test_pack_english_writes_a_loadable_model_with_a_normalised_ngram(
    script, phone_model, tmp_path
):
    text = np.random.default_rng(0).choice(10, (300, 5), p=np.arange(1, 11) / 55)
    tables = _kneser_ney(np.c_[np.full(300, 11), text, np.full(300, 10)].ravel(), 10, 3)
    names, lines = [*DIGITS, "</s>", "<s>"], ["\\data\\"]
    lines += [f"ngram {n}={len(table.tokens)}" for n, table in enumerate(tables, 1)]
    for n, table in enumerate(tables, 1):
        lines += [f"\\{n}-grams:"] + [
            f"{max(p / np.log(10), -99)} {' '.join(names[t] for t in tokens)} {b / np.log(10)}"
            for tokens, p, b in zip(*table, strict=True)
        ]
    (arpa := tmp_path / "lm.arpa").write_text("\n".join([*lines, "\\end\\"]))
    network, whole = (seqmodels.load(phone_model) for _ in range(2))
    model, wide = network.model, {"_target_": "seqmodels.models.neural.tdnn.TDNN", "layers": 1}
    model.encoder = Encoder.measured(wide | {"n_outputs": model.n_features}, model.n_features)
    network.adaptation = None
    network.save(tmp_path / "network")
    options = "--aligner", phone_model, "--entries", 100, "--every", 1, "--out", tmp_path / "packed"
    script("pack_english", tmp_path / "network", arpa, "fsdd", *options)
    packed = seqmodels.load(tmp_path / "packed")
    matrices = [r.model.encoder.module.subsampling.linear.weight for r in (packed, network)]
    assert 0 < (matrices[0] - matrices[1]).abs().max() <= matrices[1].abs().max() / 253
    clip = synthetic(n_speakers=2, repeats=3).utterances[0]
    ours, theirs = (r.align(clip.audio, clip.words[0]).phones for r in (packed, whole))
    assert [p.start for p in ours] == pytest.approx([p.start for p in theirs], abs=0.011)
    ngram = packed.grammar.ngram
    assert 100 <= len(ngram.arc_token) < sum(len(table.tokens) for table in tables) / 3
    for state in range(ngram.n_states):
        assert sum(np.exp(ngram.step(state, w)[0]) for w in range(11)) == pytest.approx(1, abs=0.01)
    live = whole.model.emission.live
    means = packed.for_alignment().model.emission.means[live], whole.model.emission.means[live]
    torch.testing.assert_close(*means, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_pack_multilingual_writes_a_model_that_aligns_any_phones(script, tmp_path):
    ipa = {word: " ".join(ARPABET[p][0] for p in phones.split()) for word, phones in DIGITS.items()}
    (lexicon := tmp_path / "ipa.txt").write_text(
        "".join(f"{w} {p}\n" for w, p in ipa.items()), "utf-8"
    )
    recipe = (
        "model=multilingual",
        f"lexicon={lexicon}",
        "model.stages.triphones.change.min_frames=20",
    )
    run(tmp_path / "run", *recipe, "model.stages.flat.epochs=5", "stop_after=triphones", epochs=1)
    script("pack_multilingual", tmp_path / "run/model.ckpt", "--out", tmp_path / "packed")
    speech = seqmodels.speak("four seven")
    found = seqmodels.load(tmp_path / "packed").align(speech.samples, "ɸɔːɻ ˈʂɛβə̃ɳ", 8000, "ipa")
    assert [phone.text for phone in found.phones] == ["ɸ", "ɔː", "ɻ", "ˈʂ", "ɛ", "β", "ə̃", "ɳ"]
    assert found.words[1].start == pytest.approx(speech.words[1].start, abs=0.06)


@pytest.mark.slow
def test_multilingual_figures_measure_boundaries_sentences_and_speed(script, stand_ins, tmp_path):
    clips = stand_ins / "rsample-100-cv-corpus-6.1-2020-12-11/und/clips"
    for folder in clips, tmp_path / "corpus", tmp_path / "reference":
        folder.mkdir(parents=True)
    rows, rng = ["client_id\tpath\tsentence"], np.random.default_rng(0)
    for n in range(20):
        speech = seqmodels.speak(rng.choice(list(DIGITS), 5).tolist(), None, 16000, n)
        samples = np.append(speech.samples, np.tile(speech.samples[:800], 10))  # and a pause
        words = ["".join(ARPABET[p][0] for p in DIGITS[word.text].split()) for word in speech.words]
        soundfile.write(clips / f"{n}.wav", samples, 16000)
        rows.append(f"one\t{n}.wav\t{' '.join(words)}")
    (clips.parent / "validated.tsv").write_text("\n".join(rows), "utf-8")
    soundfile.write(tmp_path / "corpus/a.wav", samples, 16000)
    (tmp_path / "corpus/a.txt").write_text(" ".join(words), "utf-8")
    phones = [Segment(ARPABET[p.text][0], p.start, p.end) for p in speech.phones]
    write_textgrid(tmp_path / "reference/a.TextGrid", len(samples) / 16000, {"phones": phones})
    *_, total = table(script("multilingual_figures", "boundaries", tmp_path, "--adapt"))
    assert total[1] == f"{len(phones)} of {len(phones)}" and 0 < float(total[2]) < 27
    *_, total = table(script("multilingual_figures", "sentences", "--languages", "und"))
    assert total[2:4] == ["100.0", "0.0"]
    with pytest.raises(SystemExit, match="misses 0.001 s"):
        script("multilingual_figures", "speed", "--languages", "und", "--minutes", 0.001)


def test_english_figures_cover_each_condition(script, digit_run):
    options = digit_run / "model.ckpt", "--corpus", "fsdd", "--every", 4
    output, aligned = (
        script("english_figures", *options),
        script("english_figures", *options, "--align"),
    )
    rows, edges = ({row[0]: row[1:] for row in table(text)[1:]} for text in (output, aligned))
    assert list(rows) == list(edges) == ["Clean", "Room", "Noise at 10 dB", "Telephone"]
    assert "5 sentences, 5 words" in output and edges["Clean"] == ["100.0", "0.0"]
    assert rows["Clean"][0] == "0.0" and float(rows["Clean"][2]) < 0.1
    for name, cells in edges.items():  # a word is 20% of the words, and an edge 10% of the edges
        steady, flagged = map(float, cells)
        assert float(rows[name][0]) <= 40 and flagged <= 20, name
        assert steady >= (70 if "Noise" in name else 90), name


def test_english_corpus_keeps_each_clip_with_its_words_and_phone_times(
    script, phone_model, tmp_path
):
    script("english_corpus", tmp_path, "--sources", "an4", "--aligner", phone_model)
    corpus, source = read_corpus(tmp_path), named.an4()
    words = {u.audio.stem: u.words for u in source.utterances if u.split != "test"}
    kinds = Counter(u.id.rpartition("-")[2] for u in corpus.utterances)
    assert kinds["clean"] + kinds["distorted"] == len(words) and min(kinds.values()) > 5
    assert {u.split for u in corpus.utterances} == {"train", "valid"} and not corpus.problems
    aligner, shifts = seqmodels.load(phone_model), []
    for u in corpus.utterances:
        stem, _, kind = u.audio.stem.rpartition("-")
        assert u.words == words[stem] or (kind == "excerpt" and set(u.words) <= set(words[stem]))
        if kind == "distorted":
            found = aligner.align(u.audio, " ".join(u.words)).phones
            shifts += [abs(a.start - b.start) for a, b in zip(found, u.phones, strict=False)]
    assert np.median(shifts) < 0.03


@pytest.mark.slow
def test_an4_table_has_a_row_for_each_system(script, tmp_path):
    systems = ["adapted", "bigram"]
    brief = [*BRIEF, *one_epoch_of("mixtures", "mmi"), "--systems", *systems]
    rows = table(script("an4_table", tmp_path, *brief))[1:]
    assert [row[0] for row in rows] == systems
    for name, _, rate, alone, parameters in rows:
        errors = errors_of(tmp_path / name).sum()
        metrics = json.loads((tmp_path / name / "metrics.json").read_text())
        assert errors <= 2 and figure("#", rate) == pytest.approx(100 * errors / 17, abs=0.006)
        assert alone == f"{metrics['test_alone']['wer']:.2f}" and float(alone) < 12
        assert parameters == f"{metrics['parameters']:,}" == rows[0][4]
    assert figure("#", rows[0][1]) < 12 and rows[1][1] == ""


def test_benchmark_agrees_with_its_peers(script):
    for peer in "hmmlearn", "dtaidistance":
        pytest.importorskip(peer)
    done = python(SCRIPTS / "benchmark.py", "fsdd", "dtw", "--threads", 1)
    assert done.returncode == 0, done.stderr
    assert "40 clips, 80 states" in done.stdout and "All-pairs DTW of 4" in done.stdout
    assert all(float(row[-1]) < 1e-3 for row in table(done.stdout)[1::2])


@pytest.mark.slow
def test_the_ctc_benchmark_agrees_with_torch():
    done = python(SCRIPTS / "benchmark.py", "ctc", "--threads", 1)
    assert done.returncode == 0, done.stderr
    assert [float(row[-1]) < 1e-2 for row in table(done.stdout)[1:]] == [True] * 4


@pytest.mark.slow
def test_neural_curve_decodes_the_requested_epochs(script, tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMODELS_CACHE", "")  # so that the script's own is undone
    brief = shortened("model=neural", "objective=flat_mmi", "test.alone=false", epochs=3)
    printed = script("neural_curve", tmp_path, *brief, "train_on_valid=true", "--epochs", 1, 9)
    _, first, last = table(printed)
    assert (first[0], last[0]) == ("1", "3, averaged")
    assert re.search(r"Test, after [\d.]+ minutes", printed)
    assert figure("#%", last[2]) < figure("#%", first[2])


def test_store_notebooks_keeps_results_and_drops_logs_and_paths(script, tmp_path):
    code = "import sys; print('Checkpoint: here'); print(6 * 7); print('log', file=sys.stderr)"
    path = tmp_path / "small.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), path)
    script("store_notebooks", path)
    assert [output.text for output in nbformat.read(path, 4).cells[0].outputs] == ["42\n"]


def test_each_section_of_the_benchmark_can_be_imported():
    for name, module in runpy.run_path(str(SCRIPTS / "benchmark.py"))["SECTIONS"].items():
        assert callable(getattr(importlib.import_module(f"benchmarks.{module}"), name))


def test_the_time_to_reach_a_likelihood_counts_the_restarts_that_fail():
    time_to_reach = importlib.import_module("benchmarks.starts").time_to_reach
    levels = np.array([-5.0, -1.0, -7.0, -2.0])
    assert [time_to_reach(8.0, levels, goal) for goal in (-9, -2, 0)] == [2, 4, np.inf]


@pytest.mark.usefixtures("steady_clock")
def test_benchmark_features_does_not_analyse_cached_clips(script, monkeypatch):
    analyse, calls = MFCC.__call__, []
    monkeypatch.setattr(MFCC, "__call__", lambda *given: calls.append(given) or analyse(*given))
    output = script("benchmark_features")
    assert output.startswith("fsdd: 60 clips") and len(calls) == 60
    assert re.findall(r"(\S+) ms a clip +(\S+) x", output) == [("1.00", "1.0")] * 5


def test_gpu_counts_finds_fewer_launches_with_the_fused_kernels(script, phone_model):
    printed = script("gpu_counts", phone_model, "--frames", 2000)
    assert re.search(r"Beam search, 10 clips \| \d+ \| [1-4] \| 8% ", printed)
    fused, plain = re.search(r"a later epoch \| (\S+) \| (\S+)", printed.replace(",", "")).groups()
    assert 0 < int(fused) < int(plain) / 2 and "training step | 1 | 1 |" in printed


@pytest.mark.usefixtures("steady_clock")
def test_large_vocabulary_decodes_with_a_generated_trigram(script, phone_model, monkeypatch):
    # The process's real peak depends on the tests that ran before.
    monkeypatch.setattr("experiments.report.peak_gigabytes", lambda: 1.0)
    output = script("large_vocabulary", phone_model, "--words", 60, "--sentences", 20)
    assert "NGram(order=3, 60 words" in output and "; 0 utterances failed" in output
    assert figure("# errors in 17 words", output) <= 5


def test_malcom_tracks_finds_paths_that_follow_the_tracks(script):
    output = script("malcom_tracks", "--seeds", 1, "--codes", 8, "--passes", 2, "--utterances", 8)
    means = [float(line.split()[-1]) for line in output.splitlines() if ", all" in line]
    assert len(means) == 2 and all(0.7 < mean <= 1 for mean in means)


@pytest.mark.slow
def test_mini_librispeech_trains_and_decodes_a_small_subset(corpora, tmp_path):
    """The corpus is the first sentences of six chapters.

    So little speech cannot generalise, so the test sentences are also in the training set, except
    for those of the validation speaker.
    """
    for chapter in sorted(corpora.glob("mini_librispeech/train-clean-5/*/*"))[:6]:
        (text,) = chapter.glob("*.trans.txt")
        for part, prefix, count in ("train-clean-5", "", 3), ("dev-clean-2", "9", 1):
            (folder := tmp_path / part / f"{prefix}{chapter.parent.name}" / chapter.name).mkdir(
                parents=True
            )
            lines = text.read_text().splitlines(True)[:count]
            (folder / f"{prefix}{text.name}").write_text("".join(prefix + line for line in lines))
            for clip in (next(chapter.glob(f"{line.split()[0]}.*")) for line in lines):
                shutil.copy(clip, folder / f"{prefix}{clip.name}")
    brief = [f"data.root={tmp_path}", "grammar=bigram", "model.stages.flat.epochs=6"]
    brief += ["decoding.lm_weight=10", "--systems", "mpc"]
    done = python(SCRIPTS / "mini_librispeech.py", tmp_path / "runs", *brief)
    assert done.returncode == 0, done.stderr
    rows = table(done.stdout)[1:]
    assert [row[0] for row in rows] == ["hmm", "mpc"]
    hmm, mpc = (errors_of(tmp_path / "runs" / row[0]) for row in rows)
    for (name, rate, _, parameters, _, _), errors in zip(rows, (hmm, mpc), strict=True):
        metrics = json.loads((tmp_path / "runs" / name / "metrics.json").read_text())
        expected = 100 * errors.sum() / metrics["test"]["words"]
        assert figure("#", rate) == pytest.approx(expected, abs=0.006) and expected < 40
        assert parameters == f"{metrics['parameters']:,}"
    assert rows[1][2] == f"{p_value(hmm - mpc):.1g}"


@pytest.mark.slow
def test_ar_comparison_compares_the_model_with_its_hmm(script, tmp_path):
    brief = [*SMALL, *BRIEF, "model.stages.ar.epochs=2", "report=[]", "test.alone=false"]
    brief += ["model.stages.mixtures.repeat=0", "model.stages.adapted_mixtures.repeat=1"]
    brief += ["test.noise=white", "test.snr=10"]  # on clean speech, neither makes an error
    output = script("ar_comparison", tmp_path, "model=ar_hmm_paper", *brief)
    hmm, ar = (row for row in table(output) if row[0] in ("HMM", "AR-HMM"))
    assert int(hmm[2]) <= 1 and int(ar[2]) <= 1 and float(ar[4]) < 0.8 * float(hmm[4])
    plain, with_terms = errors_of(tmp_path / "HMM"), errors_of(tmp_path / "AR-HMM")
    assert [figure("# errors", row[1]) for row in (hmm, ar)] == [plain.sum(), with_terms.sum()]
    change = with_terms.sum() - plain.sum()
    assert change and f"help {int(change < 0)} speakers and harm {int(change > 0)};" in output
    assert output.endswith(f"paired p = {p_value(with_terms - plain):.2g}\n")


@pytest.mark.slow
def test_small_speakers_compares_two_systems_on_relabelled_clips(script, tmp_path):
    brief = [*BRIEF, "objective=em", *one_epoch_of("mixtures", "adapt", "adapted_mixtures", "ar")]
    rows = table(script("small_speakers", tmp_path, *brief))[1:]
    for (corpus, words, *rates, _), n_folds in zip(rows, (2, 1), strict=True):
        for system, rate in zip(("all_adapted", "default"), rates, strict=True):
            errors = sum(
                errors_of(tmp_path / corpus / f"{system}_{n}").sum() for n in range(n_folds)
            )
            assert rate.startswith(f"{100 * errors / int(words):.1f} (")
        relabelled = named.folder(tmp_path / corpus / "data/0.csv")
        speakers = [u.speaker for u in relabelled.utterances]
        assert set(map(speakers.count, speakers)) <= {1, 2, 3, 4, 5}
        real = [{u.speaker.split("/")[0] for u in relabelled.split(s)} for s in ("train", "test")]
        assert not set.intersection(*real)
    assert rows[0][1] == "60"  # every clip of FSDD is tested once


@pytest.mark.slow
def test_mpc_comparison_compares_each_mpc_with_its_hmm(script, tmp_path):
    brief = [*BRIEF, *one_epoch_of("mixtures", "triphones", "metrics")]
    hmm, *mpcs = table(script("mpc_comparison", "--sizes", 2, "--out", tmp_path, *brief))[1:]
    assert hmm[1] == "HMM" and len(mpcs) == 3
    baseline = errors_of(tmp_path / "hmm_2")
    assert baseline.sum() <= 6 and hmm[4] == f"{100 * baseline.sum() / 17:.1f}"
    for number, row in enumerate(mpcs):
        errors = errors_of(tmp_path / f"mpc_2_{number}")
        assert errors.sum() <= 6 and row[4] == f"{100 * errors.sum() / 17:.1f}"
        assert row[5].startswith(f"{100 * (errors - baseline).sum() / 17:+.1f} (")
        assert row[7] == f"{p_value(errors - baseline):.2g}"


@pytest.mark.slow
def test_mpc_rates_tests_each_system_at_each_rate(script, tmp_path):
    later = ("triphones", "triphone_mixtures", "lda", "lda_mixtures", "adapt", "adapted_mixtures")
    brief = [*BRIEF, *one_epoch_of("mixtures"), *(f"model.stages.{name}=null" for name in later)]
    chosen = ["--rates", 1, 4, "--systems", "hmm_by_em", "mpc_by_em"]
    _, hmm, mpc = table(script("mpc_rates", tmp_path, *brief, *chosen))
    baseline, errors = errors_of(tmp_path / "hmm_by_em"), errors_of(tmp_path / "mpc_by_em")
    assert mpc[2] == f"{errors.sum()} (p = {p_value(errors - baseline):.2g})" and errors.sum() <= 2
    assert int(hmm[2]) == baseline.sum() <= 2
    assert int(hmm[3]) > 4 and figure("#", mpc[3]) > 4  # at four times the rate, words are lost


@pytest.mark.slow
def test_spam_table_pools_its_folds(script, stand_ins, tmp_path):
    small = ["data=folder", f"data.root={stand_ins / 'an4'}", *BRIEF[1:]]
    output = script("spam_table", "--out", tmp_path, "--folds", 2, *small, "--rows", 1, 2)
    spoken = "".join(path.read_text() for path in stand_ins.glob("an4/etc/*.transcription"))
    assert figure("% of # words", output) == len(spoken.split()) - spoken.count("(")
    rows = {row[0]: row for row in table(output)}
    spam, hybrid = (rows[name] for name in rows if name[:2] in ("1.", "2."))
    assert figure("#", hybrid[2]) < 10

    def pooled(row, key):
        folds = sorted(tmp_path.glob(f"fold*/row{row}.json"))
        return [words for path in folds for words in json.loads(path.read_text())[key]]

    reference = pooled(1, "references")
    n_words = sum(map(len, reference))
    for column, condition in enumerate(rows["System"][2:]):
        first, second = (
            sum(map(edit_distance, reference, pooled(row, condition))) for row in (1, 2)
        )
        assert spam[2 + column].startswith(f"{100 * first / n_words:.1f} (")
        assert hybrid[2 + column].startswith(f"{100 * second / n_words:.1f} (")
        difference = rows["1 against 2"][1 + column]
        assert difference.startswith(f"{100 * (first - second) / n_words:+.1f}, p ")


@pytest.mark.slow
def test_training_scale_measures_a_run_in_its_own_process(script, monkeypatch):
    wait, waits = os.wait4, []
    monkeypatch.setattr(os, "wait4", lambda *given: waits.append(wait(*given)) or waits[-1])
    _, (hours, seconds, megabytes) = table(script("training_scale", *BRIEF[1:], "--hours", 0.01))
    ((_, _, usage),) = waits
    assert hours == "0.01" and seconds == f"{usage.ru_utime + usage.ru_stime:.0f}"
    assert 100 < int(megabytes) == round(usage.ru_maxrss / 1024) < 10_000


def test_zoo_table_adds_up_the_folds_and_keeps_the_rows_of_other_models(script, tmp_path):
    poor = [
        *BRIEF,
        "+features.analysis.n_features=2",
        "model.word_states=1",
        "model.stages.adapt=null",
    ]
    poor += ["model.stages.mixtures=null", "model.stages.adapted_mixtures=null"]
    before = table((ROOT / "docs/benchmarks.md").read_text(encoding="utf-8"))
    for name in "benchmarks.md", "zoo.json":
        shutil.copy(ROOT / "docs" / name, tmp_path)
    chosen = ["--corpora", "fsdd", "--models", "hmm", "--publish", tmp_path]
    _, rates, _, details = table(script("zoo_table", tmp_path, *poor, *chosen))
    after = table((tmp_path / "benchmarks.md").read_text(encoding="utf-8"))
    (changed,) = (new for old, new in zip(before, after, strict=True) if new != old)
    assert [cell.split()[0] for cell in changed[:-1]] == [cell.split()[0] for cell in rates]
    runs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*/*/hmm/metrics.json"))]
    first, second = (metrics["test"]["errors"] for metrics in runs)
    assert details[3] == f"{first} + {second} = {first + second}"
    assert figure("#", rates[2]) == pytest.approx(100 * (first + second) / 60, abs=0.06)
    assert first + second > 0 and len(set(rates[2:])) > 1


def test_zoo_table_in_the_manual_matches_the_stored_figures():
    manual_table = runpy.run_path(str(SCRIPTS / "zoo_table.py"))["manual_table"]
    stored = json.loads((ROOT / "docs/zoo.json").read_text())
    assert manual_table(stored) in (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")


def test_hotwords_finds_the_words_that_the_grammar_lacks(script, phone_model, tmp_path):
    known = [word for word in DIGITS if word not in ("seven", "zero")]
    seqmodels.load(phone_model).with_grammar(words=known).save(tmp_path / "model.ckpt")
    options = tmp_path / "model.ckpt", "--corpus", "fsdd", "--split", "test", "--boosts", 0
    output = script("hotwords", *options)
    assert "2 occurrences of 2 hot words" in output
    without, with_them = table(output)[1:]
    assert without[:3] == ["none", "0.0", "0"] and with_them[:3] == ["0.0", "100.0", "0"]


def test_stream_figures_compares_streams_with_files(script, phone_model):
    output = script("stream_figures", phone_model, "fsdd", "--every", 4)
    assert "streams: 0.0% errors in 5 words" in output and "same words: 5 of 5" in output
    assert 0.3 < float(re.search(r"longest (\S+) s, in 5 results", output)[1]) < 0.7


def test_pack_digits_keeps_each_clips_word_speaker_and_sound(script, tmp_path, monkeypatch):
    monkeypatch.setattr(named, "DIGITS", tmp_path / "digits.csv")
    script("pack_digits")
    packed = {utterance.id: utterance for utterance in named.digits().utterances}
    originals = named.fsdd().utterances
    assert len(packed) == len(originals) == 60
    for original in originals:
        copy = packed[original.id]
        assert (copy.words, copy.speaker) == (original.words, original.speaker)
        assert (copy.split == "test") == (original.split == "test")
        before = read_audio(original.audio, 8000)[0]
        after = read_audio(copy.audio, 8000, copy.start, copy.end)[0]
        assert len(after) == len(before) and np.corrcoef(before, after)[0, 1] > 0.5

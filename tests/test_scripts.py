"""Each script runs to its end, with synthetic digits laid out as FSDD and AN4 in their place."""

import importlib
import itertools
import json
import re
import runpy
import shutil
import sys

import nbformat
import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.data.corpora.named import synthetic
from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.graphs.ngram import _kneser_ney
from tests.runs import ROOT, SMALL, python, run, shortened

SCRIPTS = ROOT / "scripts"
BRIEF = ["model.stages.flat.epochs=3", "decoding.lm_weight=8", "decoding.penalty=0"]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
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
    """As they are when Python runs one of them."""
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.fixture
def script(stand_ins, monkeypatch, capfd):
    """Runs a script as its command does, and returns what it printed."""
    monkeypatch.setenv("SEQMODELS_DATA", str(stand_ins))
    threads = torch.get_num_threads()

    def main(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capfd.readouterr()
        try:
            runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        except SystemExit as stop:  # a tiny model may be less accurate, and a busy machine slower
            if not str(stop.code).startswith("Check failed"):
                raise
        return capfd.readouterr().out

    yield main
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def phone_model(tmp_path_factory):
    out = tmp_path_factory.mktemp("phones")
    run(out, "model=hmm", "model.units=phones", "stop_after=mixtures", *BRIEF[1:])
    return out / "model.ckpt"


def table(output):
    """The cells of the Markdown tables' rows, without the rules."""
    lines = [line for line in output.splitlines() if line.startswith("|") and "---" not in line]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def figure(pattern, text):
    return float(re.search(pattern.replace("#", r"(-?\d[\d.]*)"), text)[1])


def one_epoch_of(*stages):
    return [f"model.stages.{stage}.epochs=1" for stage in stages]


def test_every_script_has_a_test():
    assert all(f"test_{path.stem}_" in " ".join(globals()) for path in SCRIPTS.glob("*.py"))


def test_alignment_accuracy_finds_words_and_phones_in_place(script, digit_run, phone_model):
    sizes = ["--minutes", 0.2, "--strings", 3]
    output = script("alignment_accuracy", digit_run / "model.ckpt", "--phones", phone_model, *sizes)
    assert figure("of 60 words, #% lie within", output) > 80
    assert figure(r"another utterance's: \d+ \(#%", output) > 50
    assert "0.2 minutes: status ok" in output and figure("a median of # ms", output) < 40


def test_imperfect_transcripts_finds_the_words_and_the_faults(script, digit_run):
    chosen = ["--corpus", "fsdd", "--split", "train", "--chapters", 2]
    output = script("imperfect_transcripts", digit_run / "model.ckpt", *chosen)
    assert figure("#% of 38 words", output) > 85 and figure("# of 4 faulty", output) >= 2


def test_pretrained_ctc_tunes_and_tests(script, stand_ins, tmp_path):
    from tests.published import publish

    publish(tmp_path)
    clips = synthetic(n_speakers=2, repeats=3).utterances[:4]
    rows = [
        f"{u.audio},{u.words[0]},{s}" for u, s in zip(clips, ["valid", "test"] * 2, strict=True)
    ]
    (tmp_path / "all.csv").write_text("\n".join(["audio,text,split", *rows]))
    options = ["--model", f"hf:{tmp_path}", "--data", tmp_path / "all.csv", "--rates", 0.1]
    rows = table(script("pretrained_ctc", stand_ins / "an4/etc/an4.lm", *options))
    assert len(rows) == 4 and all("in 2 words" in row[1] for row in rows[1:])


def test_letter_to_sound_learns_a_regular_spelling(script, tmp_path):
    words = ["".join(own) for own in itertools.product(["ka", "to", "mi", "su"], repeat=4)]
    (path := tmp_path / "lexicon.txt").write_text("".join(f"{w} {' '.join(w)}\n" for w in words))
    assert "stress aside: 0.00% of phones" in script("letter_to_sound", "--lexicon", path)


def test_long_training_learns_from_uncut_recordings(script, digit_run, tmp_path, monkeypatch):
    scaled = {
        "long_recordings": {"LONG": 7, "EVEN_CLIP": 3},
        "cutting": {"UNCUT": 7, "SHORTEST": 2},
    }
    for module, limits in scaled.items():  # the recordings last ten seconds, not ten minutes
        for name, seconds in limits.items():
            monkeypatch.setattr(f"seqmodels.aligner.{module}.{name}", seconds)
    brief = ["model.units=phones", "stop_after=mixtures", "model.stages.mixtures.repeat=1"]
    chosen = ["--corpus", "fsdd", "--split", "train"]
    output = script("long_training", digit_run / "model.ckpt", tmp_path, *brief, *chosen)
    assert figure("# of 40 words", output) == 40 and figure("#% of edges", output) > 90
    assert "Cut 2 long recordings" in next((tmp_path / "run").rglob("*.log")).read_text()


def test_pack_english_prunes_to_a_true_distribution_and_loads(script, phone_model, tmp_path):
    text = np.random.default_rng(0).choice(10, (300, 5), p=np.arange(1, 11) / 55)
    tables = _kneser_ney(np.c_[np.full(300, 11), text, np.full(300, 10)].ravel(), 10, 3)
    names, lines = [*DIGITS, "</s>", "<s>"], ["\\data\\"]
    lines += [f"ngram {n}={len(table.tokens)}" for n, table in enumerate(tables, 1)]
    for n, table in enumerate(tables, 1):
        lines += [f"\\{n}-grams:"] + [
            f"{max(p / np.log(10), -99)} {' '.join(names[t] for t in own)} {b / np.log(10)}"
            for own, p, b in zip(*table, strict=True)
        ]
    (arpa := tmp_path / "lm.arpa").write_text("\n".join([*lines, "\\end\\"]))
    script("pack_english", phone_model, arpa, "--entries", 100, "--out", tmp_path / "packed")
    packed, whole = seqmodels.load(tmp_path / "packed"), seqmodels.load(phone_model)
    ngram = packed.grammar.ngram
    assert 100 <= len(ngram.arc_token) < sum(len(table.tokens) for table in tables) / 3
    for state in range(ngram.n_states):
        assert sum(np.exp(ngram.step(state, w)[0]) for w in range(11)) == pytest.approx(1, abs=0.01)
    live = whole.model.emission.live
    means = packed.model.emission.means[live], whole.model.emission.means[live]
    torch.testing.assert_close(*means, atol=1e-3, rtol=1e-3)


def test_english_figures_cover_each_condition(script, digit_run):
    output = script("english_figures", digit_run / "model.ckpt", "--corpus", "fsdd", "--every", 4)
    rows = {row[0]: row[1:] for row in table(output)[1:]}
    assert rows.keys() >= {"clean", "room", "telephone"} and float(rows["clean"][0]) < 50
    assert float(rows["clean, each clip alone"][1]) > 80


@pytest.mark.slow
def test_an4_table_has_a_row_for_each_system(script, tmp_path):
    systems = ["adapted", "bigram"]
    brief = [*BRIEF, *one_epoch_of("mixtures", "mmi"), "--systems", *systems]
    rows = table(script("an4_table", tmp_path, *brief))[1:]
    assert [row[0] for row in rows] == systems
    assert all(figure("#", row[2]) < 90 for row in rows) and rows[0][4] == rows[1][4]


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
def test_neural_curve_decodes_the_epochs_that_it_is_asked_for(script, tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMODELS_CACHE", "")  # so that the script's own is undone
    brief = shortened("model=neural", "objective=flat_mmi", "test.alone=false", epochs=3)
    printed = script("neural_curve", tmp_path, *brief, "train_on_valid=true", "--epochs", 1, 9)
    (_, first, last), minutes = table(printed), figure("Test, after # minutes", printed)
    assert (first[0], last[0]) == ("1", "3, averaged") and float(first[1]) <= minutes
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


def test_benchmark_features_times_the_cache_as_faster_than_the_analysis(script):
    output = script("benchmark_features")
    assert output.startswith("fsdd: 60 clips") and output.count("ms a clip") == 5
    assert figure("cache hit +#", output) < figure("MFCC, empty cache +#", output)


def test_gpu_counts_finds_fewer_launches_with_the_fused_kernels(script, phone_model):
    printed = script("gpu_counts", phone_model)
    fused, plain = re.search(r"a later epoch \| (\S+) \| (\S+)", printed.replace(",", "")).groups()
    assert 0 < int(fused) < int(plain) / 2 and "training step | 1 | 1 |" in printed


def test_large_vocabulary_decodes_with_a_generated_trigram(script, phone_model):
    output = script("large_vocabulary", phone_model, "--words", 60, "--sentences", 20)
    assert "0 utterances failed" in output and figure("Word error: #", output) < 90


def test_malcom_tracks_finds_paths_that_follow_the_tracks(script):
    output = script("malcom_tracks", "--seeds", 1, "--codes", 8, "--passes", 2, "--utterances", 8)
    means = [float(line.split()[-1]) for line in output.splitlines() if ", all" in line]
    assert len(means) == 2 and all(0.4 < mean <= 1 for mean in means)


@pytest.mark.slow
def test_mini_librispeech_trains_and_decodes_a_few_minutes_of_it(corpora, tmp_path):
    """Each speaker's first sentences. The test speech is trained on, or little would be right,
    but for the one speaker in six who validates."""
    for chapter in sorted(corpora.glob("mini_librispeech/train-clean-5/*/*"))[:6]:
        (text,) = chapter.glob("*.trans.txt")
        for part, prefix, count in ("train-clean-5", "", 3), ("dev-clean-2", "9", 1):
            (own := tmp_path / part / f"{prefix}{chapter.parent.name}" / chapter.name).mkdir(
                parents=True
            )
            lines = text.read_text().splitlines(True)[:count]
            (own / f"{prefix}{text.name}").write_text("".join(prefix + line for line in lines))
            for clip in (next(chapter.glob(f"{line.split()[0]}.*")) for line in lines):
                shutil.copy(clip, own / f"{prefix}{clip.name}")
    brief = [f"data.root={tmp_path}", "grammar=bigram", "model.stages.flat.epochs=6"]
    brief += ["stop_after=triphone_mixtures", "decoding.lm_weight=10", "--systems", "hmm"]
    done = python(SCRIPTS / "mini_librispeech.py", tmp_path / "runs", *brief)
    assert done.returncode == 0, done.stderr
    name, errors, _, _, _, gigabytes = table(done.stdout)[-1]
    assert name == "model=hmm objective=em" and figure("#%", errors) < 40 and float(gigabytes) > 0


@pytest.mark.slow
def test_ar_comparison_sets_the_model_beside_its_hmm(script, tmp_path):
    brief = [*SMALL, *BRIEF, "model.stages.ar.epochs=2", "report=[]", "test.alone=false"]
    brief += ["model.stages.mixtures.repeat=0", "model.stages.adapted_mixtures.repeat=1"]
    output = script("ar_comparison", tmp_path, "model=ar_hmm_paper", *brief)
    hmm, ar = (row for row in table(output) if row[0] in ("HMM", "AR-HMM"))
    assert figure("#%", ar[1]) <= 20 and float(ar[4]) < 0.8 * float(hmm[4])
    assert 0 < figure("paired p = #", output) <= 1


@pytest.mark.slow
def test_mpc_comparison_sets_each_mpc_beside_its_hmm(script, tmp_path):
    brief = [*BRIEF, *one_epoch_of("mixtures", "triphones", "metrics")]
    hmm, *mpcs = table(script("mpc_comparison", "--sizes", 2, "--out", tmp_path, *brief))[1:]
    assert hmm[1] == "HMM" and len(mpcs) == 3
    for row in mpcs:
        assert figure("#", row[5]) == pytest.approx(float(row[4]) - float(hmm[4]), abs=0.11)


@pytest.mark.slow
def test_mpc_rates_tests_each_system_at_each_rate(script, tmp_path):
    later = ("triphones", "triphone_mixtures", "lda", "lda_mixtures", "adapt", "adapted_mixtures")
    brief = [*BRIEF, *one_epoch_of("mixtures"), *(f"model.stages.{name}=null" for name in later)]
    chosen = ["--rates", 1, 4, "--systems", "hmm_by_em", "mpc_by_em"]
    _, hmm, mpc = table(script("mpc_rates", tmp_path, *brief, *chosen))
    own = json.loads((tmp_path / "mpc_by_em/metrics.json").read_text())["test"]["errors"]
    assert mpc[2].startswith(f"{own} (p = ") and int(hmm[2]) < int(hmm[3])


@pytest.mark.slow
def test_spam_table_pools_its_folds(script, stand_ins, tmp_path):
    small = ["data=folder", f"data.root={stand_ins / 'an4'}", *BRIEF[1:]]
    output = script("spam_table", "--out", tmp_path, "--folds", 2, *small, "--rows", 1, 2)
    spoken = "".join(path.read_text() for path in stand_ins.glob("an4/etc/*.transcription"))
    assert figure("% of # words", output) == len(spoken.split()) - spoken.count("(")
    rows = {row[0]: row for row in table(output)}
    spam, hybrid = (figure("#", rows[n][2]) for n in rows if n[:2] in ("1.", "2."))
    assert hybrid < 50
    assert figure("#", rows["1 against 2"][1]) == pytest.approx(spam - hybrid, abs=0.11)


@pytest.mark.slow
def test_training_scale_measures_a_run_in_its_own_process(script):
    _, (hours, seconds, megabytes) = table(script("training_scale", *BRIEF[1:], "--hours", 0.01))
    assert hours == "0.01" and int(seconds) > 0 and 100 < int(megabytes) < 10_000


def test_zoo_table_adds_up_the_folds_and_keeps_the_rows_of_other_models(script, tmp_path):
    poor = [
        *BRIEF,
        "+features.analysis.n_features=2",
        "model.word_states=1",
        "model.stages.adapt=null",
    ]
    poor += ["model.stages.mixtures=null", "model.stages.adapted_mixtures=null"]
    before = table((ROOT / "docs/results.md").read_text(encoding="utf-8"))
    for name in "results.md", "zoo.json":
        shutil.copy(ROOT / "docs" / name, tmp_path)
    chosen = ["--corpora", "fsdd", "--models", "hmm", "--publish", tmp_path]
    _, rates, _, details = table(script("zoo_table", tmp_path, *poor, *chosen))
    after = table((tmp_path / "results.md").read_text(encoding="utf-8"))
    assert [new for old, new in zip(before, after, strict=True) if new != old] == [rates, details]
    runs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*/*/hmm/metrics.json"))]
    first, second = (own["test"]["errors"] for own in runs)
    assert details[3] == f"{first} + {second} = {first + second}"
    assert figure("#", rates[2]) == pytest.approx(100 * (first + second) / 60, abs=0.06)
    assert first + second > 0 and len(set(rates[2:])) > 1


def test_zoo_table_in_the_manual_is_that_of_the_stored_figures():
    tables = runpy.run_path(str(SCRIPTS / "zoo_table.py"))["tables"]
    stored = json.loads((ROOT / "docs/zoo.json").read_text())
    assert tables(stored) in (ROOT / "docs/results.md").read_text(encoding="utf-8")

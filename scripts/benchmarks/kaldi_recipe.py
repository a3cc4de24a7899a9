"""The benchmark of the whole HMM recipe against Kaldi's own, on Mini LibriSpeech.

Kaldi runs `egs/mini_librispeech/s5/run.sh`'s steps, up to its speaker-adapted model. The lexicon
is CMUdict with stress marks, and the language model is the corpus's. Kaldi cannot read Opus, so the
audio is first converted to WAV, and that time is counted as Kaldi's.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import soundfile

from benchmarks import report
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio import read_audio
from seqmodels.data.corpora.named import mini_librispeech
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.graphs.arpa import read_arpa
from seqmodels.graphs.cmudict.dictionary import english_lexicon

FEATURES = "steps/make_mfcc.sh --nj JOBS data/{0} && steps/compute_cmvn_stats.sh data/{0}"
TRAINING = (
    "utils/prepare_lang.sh data/dict_nosp '<UNK>' data/tmp_nosp data/lang_nosp",
    FEATURES.format("train"),
    "utils/subset_data_dir.sh --shortest data/train 500 data/short",
    "steps/train_mono.sh --boost-silence 1.25 --nj JOBS data/short data/lang_nosp exp/mono",
    "steps/align_si.sh --boost-silence 1.25 --nj JOBS INPUTS exp/mono exp/mono_ali",
    "steps/train_deltas.sh --boost-silence 1.25 2000 10000 INPUTS exp/mono_ali exp/tri1",
    "steps/align_si.sh --nj JOBS INPUTS exp/tri1 exp/tri1_ali",
    "steps/train_lda_mllt.sh --splice-opts '--left-context=3 --right-context=3' 2500 15000 "
    "INPUTS exp/tri1_ali exp/tri2b",
    "steps/align_si.sh --nj JOBS --use-graphs true INPUTS exp/tri2b exp/tri2b_ali",
    "steps/train_sat.sh 2500 15000 INPUTS exp/tri2b_ali exp/tri3b",
    "steps/get_prons.sh INPUTS exp/tri3b",
    "utils/dict_dir_add_pronprobs.sh --max-normalize true data/dict_nosp "
    "exp/tri3b/{pron,sil,pron_bigram}_counts_nowb.txt data/dict",
)
GRAPH = (
    "utils/prepare_lang.sh data/dict '<UNK>' data/tmp data/lang",
    "gunzip -cf ARPA | arpa2fst '--disambig-symbol=#0' --read-symbol-table=data/lang/words.txt "
    "- data/lang/G.fst",
    "utils/mkgraph.sh data/lang exp/tri3b exp/tri3b/graph",
)
DECODING = (
    FEATURES.format("test"),
    "steps/decode_fmllr.sh --skip-scoring true --nj JOBS exp/tri3b/graph data/test exp/tri3b/test",
)
SCORING = ("local/score.sh data/test exp/tri3b/graph exp/tri3b/test",)
OURS = "model=hmm", "objective=em", "data=mini_librispeech"
PARTS = "training", "testing", "tuning", "graph"
HEADER = "", "Word error", "Training", "Decoding", "Choosing weights", "Search graph", "Wall / CPU"


def recipe(options: Namespace) -> None:
    """Run both recipes from the audio, and print their errors and processor times."""
    if not (options.kaldi and options.kaldi_source):
        raise report.Absent("it needs --kaldi and --kaldi-source")
    try:
        corpus = mini_librispeech()
    except SeqmodelsError as error:
        raise report.Absent(str(error)) from error
    with tempfile.TemporaryDirectory() as name:
        scratch, sources = Path(name), (Path(options.kaldi), Path(options.kaldi_source))
        folder = options.keep or scratch
        their_rate, theirs = KaldiRecipe(corpus, folder / "kaldi", *sources, options.threads).run()
        out = folder / f"hmm_{time.time():.0f}"
        command = [sys.executable, Path(__file__).parents[2] / "train.py", *OURS, f"out={out}"]
        began, spent = time.perf_counter(), _processor_seconds()
        empty_cache = os.environ | {"SEQMODELS_CACHE": str(scratch / "cache")}
        subprocess.run(command, env=empty_cache, stdout=sys.stderr, check=True)
        wall, spent = time.perf_counter() - began, _processor_seconds() - spent
        metrics = json.loads((out / "metrics.json").read_text())
    ours = metrics["cpu_seconds"]
    ratios = [f"{theirs[part] / ours[part]:.1f}" for part in PARTS[:2]]
    our_times = [f"{ours[part]:.0f}" for part in PARTS[:3]]
    rows = [
        ["Kaldi", f"{their_rate:.2f}", *(f"{theirs[part]:.0f}" for part in PARTS), ""],
        ["seqmodels", f"{metrics['test']['wer']:.2f}", *our_times, "", f"{wall:.0f} / {spent:.0f}"],
        ["Ratio", "", *ratios, "", "", ""],
    ]
    report.table("The HMM recipe on Mini LibriSpeech, in processor seconds", HEADER, rows)


class KaldiRecipe:
    """A resumable run of the recipe in `folder`.

    Args:
        corpus: Mini LibriSpeech. Kaldi trains on its training and validation utterances.
        folder: Where Kaldi's `data`, `exp` and log go.
        programs: The folder of Kaldi's programs.
        source: A checkout of Kaldi, for its scripts.
        n_jobs: The number of jobs that run at once.
    """

    def __init__(
        self, corpus: Corpus, folder: Path, programs: Path, source: Path, n_jobs: int
    ) -> None:
        self.corpus, self.folder, self.n_jobs = corpus, folder.resolve(), n_jobs
        self.record = self.folder / "seconds.json"
        self.done = json.loads(self.record.read_text()) if self.record.exists() else {}
        search_path = [self.folder / "utils", programs.resolve(), os.environ["PATH"]]
        self.environment = os.environ | {"PATH": os.pathsep.join(map(str, search_path))}
        self.environment |= {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
        self.environment["LC_ALL"] = "C"
        if not self.done:
            _write(self.folder / "path.sh", [])
            recipes = {"wsj": ("steps", "utils"), "mini_librispeech": ("conf", "local")}
            for recipe, names in recipes.items():
                for name in names:
                    (self.folder / name).unlink(missing_ok=True)
                    (self.folder / name).symlink_to(source.resolve() / "egs" / recipe / "s5" / name)
            self._write_dictionary()

    def run(self) -> tuple[float, dict[str, float]]:
        """Run the remaining steps, and return the word error rate and each part's CPU seconds.

        The rate is the lowest over Kaldi's grid of weights on the test set.
        """
        train = [*self.corpus.split("train"), *self.corpus.split("valid")]
        self._step("training", "audio", partial(self._write_data, "train", train))
        self._step("testing", "audio", partial(self._write_data, "test", self.corpus.split("test")))
        parts = {"training": TRAINING, "graph": GRAPH, "testing": DECODING, "tuning": SCORING}
        for part, commands in parts.items():
            for command in commands:
                self._step(part, command, partial(self._shell, command))
        scores = (self.folder / "exp" / "tri3b" / "test").glob("wer_*")
        rate = min(float(re.findall(r"%WER (\S+)", path.read_text())[0]) for path in scores)
        return rate, {part: sum(steps.values()) for part, steps in self.done.items()}

    def _step(self, part: str, name: str, job: Callable[[], None]) -> None:
        """Call `job` unless it has been done, and record its processor time."""
        if name not in self.done.setdefault(part, {}):
            before = _processor_seconds()
            job()
            self.done[part][name] = _processor_seconds() - before
            self.record.write_text(json.dumps(self.done, indent=1))

    def _shell(self, command: str) -> None:
        command = command.replace("JOBS", str(self.n_jobs))
        command = command.replace("INPUTS", "data/train data/lang_nosp")
        command = command.replace("ARPA", f"'{self.corpus.language_model}'")
        with open(self.folder / "log", "a") as log:
            place = {"cwd": self.folder, "env": self.environment, "stdout": log, "stderr": log}
            subprocess.run(["bash", "-c", command], check=True, **place)

    def _write_data(self, name: str, utterances: list[Utterance]) -> None:
        """Write the audio as WAV files, and a data folder in which each chapter is a speaker."""
        folder, rows = self.folder / "data" / name, defaultdict(list)
        (folder / "wav").mkdir(parents=True, exist_ok=True)
        for number, utterance in enumerate(utterances):
            chapter = f"{utterance.speaker}_{utterance.session}_"
            key, path = f"{chapter}{number:05}", folder / "wav" / f"{number}.wav"
            soundfile.write(path, *read_audio(utterance.audio))
            rows["wav.scp"].append(f"{key} {path}")
            rows["text"].append(f"{key} {' '.join(utterance.words).upper()}")
            rows["utt2spk"].append(f"{key} {chapter}")
        for table, lines in rows.items():
            _write(folder / table, lines)
        self._shell(f"utils/fix_data_dir.sh data/{name}")

    def _write_dictionary(self) -> None:
        """Write the lexicon, and phone sets in which a vowel's degrees of stress share a root."""
        spoken = (word for u in self.corpus.utterances if u.split != "test" for word in u.words)
        words = {*read_arpa(self.corpus.language_model).words, *spoken}
        lexicon = english_lexicon(words, stress=True)
        entries = [(w.upper(), " ".join(v).upper()) for w in lexicon for v in lexicon[w]]
        by_root, by_stress = defaultdict(list), defaultdict(list)
        phones = {phone for _, variant in entries for phone in variant.split()}
        for phone in sorted(phones | {phone.rstrip("012") for phone in phones}):
            by_root[root := phone.rstrip("012")].append(phone)
            by_stress[phone.removeprefix(root)].append(phone)
        tables = {
            "lexicon": [*map(" ".join, entries), "!SIL SIL", "<SPOKEN_NOISE> SPN", "<UNK> SPN"],
            "silence_phones": ["SIL", "SPN"],
            "optional_silence": ["SIL"],
            "nonsilence_phones": map(" ".join, by_root.values()),
            "extra_questions": ["SIL SPN", *map(" ".join, by_stress.values())],
        }
        for name, lines in tables.items():
            _write(self.folder / "data" / "dict_nosp" / f"{name}.txt", lines)


def _write(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in sorted(set(lines))))


def _processor_seconds() -> float:
    """Return the processor time of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime

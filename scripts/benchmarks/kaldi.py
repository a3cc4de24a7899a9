"""Benchmarks of one GMM-HMM training pass against Kaldi, with the same features and model size."""

import os
import re
import shutil
import struct
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from benchmarks import report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.train import compose
from seqmodels.models.hmm.stages import flat_start
from seqmodels.models.hmm.tying import tie_states
from seqmodels.objectives.em import EM
from seqmodels.stages.stage import Stage
from seqmodels.training.config.schema import checked
from seqmodels.training.data_module import SpeechDataModule
from seqmodels.training.run.initial_model import untrained_recogniser

# The number of Gaussians to split to after each preparatory pass, or 0 for no split. The timed pass
# comes after these. Kaldi's monophone recipes also stop at 1,000.
GROWTH = (0, 0, 0, 400, 1000, 0)
N_TIED, TIED_GROWTH = 1000, (2000, 4000, 8000, 0)
ALIGN = "--transition-scale=1 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40"


def kaldi(options: Namespace) -> None:
    """Time a monophone training pass on AN4 against Kaldi."""
    _compare(options, "an4", "A monophone pass on AN4", GROWTH)


def triphones(options: Namespace) -> None:
    """Time a tied-triphone training pass on a third of Mini LibriSpeech against Kaldi."""
    title = "A tied-triphone pass on a third of Mini LibriSpeech"
    _compare(options, "mini_librispeech", title, (0, 0, 0, 0, 250, 0), every=3)


def _compare(
    options: Namespace, name: str, title: str, growth: Sequence[int], every: int = 1
) -> None:
    """Train a model in seqmodels and one in Kaldi, then time a further pass of each and print it.

    `name` is the corpus, of which one utterance in `every` is used. `growth` gives the monophone
    model's number of Gaussians after each pass. On corpora other than AN4, both models then become
    tied triphones.
    """
    search_path = os.pathsep.join(filter(None, [options.kaldi, os.environ["PATH"]]))
    if not shutil.which("gmm-align-compiled", path=search_path):
        raise report.Absent("Kaldi's programs were not found; see --kaldi")
    config = checked(compose(["model=hmm", f"data={name}", "model.stress=false"]))
    try:
        corpus = instantiate(config.data)
    except SeqmodelsError as error:
        raise report.Absent(str(error)) from error
    recogniser = untrained_recogniser(corpus, config)
    known = recogniser.variants(word for u in corpus.utterances for word in u.words)
    in_vocabulary = [u for u in corpus.utterances if all(word in known for word in u.words)]
    data = SpeechDataModule(replace(corpus, utterances=in_vocabulary[::every]), recogniser)
    stage = data.stage
    with torch.no_grad(), tempfile.TemporaryDirectory() as folder:
        flat_start(stage)
        peer = Kaldi(stage, Path(folder), search_path, options.threads)
        _grow(data, peer, growth, beam=None)
        beam = None
        if name != "an4":
            tie_states(Stage.starting_from(recogniser, stage.data), max_states=N_TIED)
            peer.tie(stage.model.topology.n_columns)
            _grow(data, peer, TIED_GROWTH, beam := config.model.model_dump()["em"]["beam"])
        their_seconds, their_likelihood = best_time(peer.train, seconds=2), peer.train()
        rows = [
            ["Kaldi", *peer.size(), milliseconds(their_seconds), "", f"{their_likelihood:.2f}", ""]
        ]
        for label, viterbi in ("seqmodels, Viterbi", True), ("seqmodels, Baum-Welch", False):
            job = partial(_train, data, EM(viterbi, beam=beam))
            our_likelihood, seconds, live = (
                job(),
                best_time(job, seconds=2),
                stage.model.emission.live,
            )
            row = [label, len(live), int(live.sum()), milliseconds(seconds)]
            agrees = agreement("kaldi", abs(our_likelihood / their_likelihood - 1), 0.05)
            rows.append([*row, f"{their_seconds / seconds:.1f}", f"{our_likelihood:.2f}", agrees])
    header = ["", "States", "Gaussians", "ms", "Ratio", "Log-likelihood a frame", "Differs by"]
    report.table(f"{title}: align, accumulate, update", header, rows)


def _grow(data: SpeechDataModule, peer: "Kaldi", growth: Sequence[int], beam: float | None) -> None:
    """Train both models for one pass for each entry of `growth`, splitting to that many Gaussians.

    An entry of 0 leaves the number of Gaussians unchanged.
    """
    for size in growth:
        peer.train(size)
        _train(data, EM(beam=beam))
        if size:
            emission = data.stage.model.emission
            emission.split(_allocate_gaussians(emission.occupancy.sum(1), size))


def _train(data: SpeechDataModule, objective: EM) -> float:
    """Run one EM pass over the training batches, and return the mean log-likelihood per frame."""
    stage, data.objective = data.stage, objective
    losses = [objective.step(stage.model, batch) for batch in data.batches("train")]
    objective.close_epoch(stage.model)
    return -float(sum(loss.total for loss in losses) / sum(loss.frames for loss in losses))


def _allocate_gaussians(occupancy: torch.Tensor, total: int) -> torch.Tensor:
    """Divide `total` Gaussians among the states in proportion to occupancy^0.25, as Kaldi does."""
    cumulative = occupancy.pow(0.25).cumsum(0)
    return (cumulative * total / cumulative[-1]).round().long().diff(prepend=torch.zeros(1).long())


class Kaldi:
    """A GMM-HMM trained by Kaldi's programs, with the options of its `train_mono.sh`.

    The constructor writes our features, transcripts and lexicon to `folder` and makes a flat start.
    The features are precomputed, whereas Kaldi's script would normalise them and add deltas in
    every pass. `search_path` is the PATH on which to find the programs.
    """

    def __init__(self, stage: Stage, folder: Path, search_path: str, n_jobs: int) -> None:
        self.folder, self.jobs = folder, range(n_jobs)
        self.environment = os.environ | {"PATH": search_path}
        self.environment |= {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
        self._write_lexicon(stage, self._write_speech(stage))
        n_features = stage.model.front_end.n_features
        self.run("fstcompile lexicon.txt | fstarcsort --sort_type=olabel > lexicon.fst")
        self.run(f"gmm-init-mono --train-feats=ark:features.0 topology {n_features} model tree")
        self.in_jobs(
            "compile-train-graphs tree model lexicon.fst ark:text.JOB ark:graphs.JOB && "
            "align-equal-compiled ark:graphs.JOB ark:features.JOB ark:- | "
            "gmm-acc-stats-ali model ark:features.JOB ark:- counts.JOB"
        )
        self._update(0)

    def run(self, command: str) -> str:
        """Run a shell command in the model's folder and return its output, or raise if it fails."""
        done = subprocess.run(
            command, shell=True, cwd=self.folder, env=self.environment, text=True,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        )  # fmt: skip
        if done.returncode:
            raise RuntimeError(done.stdout)
        return done.stdout

    def in_jobs(self, command: str) -> None:
        """Run a shell command once for each job, in parallel, with JOB as the job's number."""
        with ThreadPoolExecutor(len(self.jobs)) as pool:
            list(pool.map(self.run, (command.replace("JOB", str(job)) for job in self.jobs)))

    def train(self, n_gaussians: int = 0) -> float:
        """Align, accumulate and update once, and return the mean log-likelihood per frame.

        A nonzero `n_gaussians` also splits the mixtures up to that total.
        """
        self.in_jobs(
            f"gmm-align-compiled {ALIGN} model ark:graphs.JOB ark:features.JOB ark:paths.JOB && "
            "gmm-acc-stats-ali model ark:features.JOB ark:paths.JOB counts.JOB"
        )
        return self._update(n_gaussians)

    def tie(self, n_states: int) -> None:
        """Convert the model to tied triphones with at most `n_states`, as `train_deltas.sh` does.

        Phone 1, the silence, stays context-independent.
        """
        phones = (self.folder / "topology").read_text().split("ForPhones>")[1].split()[:-1]
        (self.folder / "sets").write_text("".join(f"{phone}\n" for phone in phones))
        (self.folder / "roots").write_text("".join(f"shared split {phone}\n" for phone in phones))
        self.in_jobs("acc-tree-stats --ci-phones=1 model ark:features.JOB ark:paths.JOB seen.JOB")
        self.run(
            "sum-tree-stats seen seen.* && cluster-phones seen sets clusters && "
            "compile-questions topology clusters questions && "
            f"build-tree --max-leaves={n_states} --cluster-thresh=0 seen roots questions topology "
            "tree && gmm-init-model tree seen topology model"
        )
        self.in_jobs("compile-train-graphs tree model lexicon.fst ark:text.JOB ark:graphs.JOB")

    def size(self) -> list[str]:
        """Return the model's numbers of tied states and of Gaussians, as strings."""
        return re.findall(r"number of (?:pdfs|gaussians) (\d+)", self.run("gmm-info model"))

    def _update(self, n_gaussians: int) -> float:
        """Run the M-step on all jobs' statistics, and return the mean log-likelihood per frame."""
        counts = "'gmm-sum-accs - counts.* |'"
        log = self.run(f"gmm-est --mix-up={n_gaussians} --power=0.25 model {counts} model")
        return float(re.findall(r"avg like per frame = (\S+)", log)[0])

    def _write_speech(self, stage: Stage) -> list[str]:
        """Write each job's features and transcripts as Kaldi archives.

        Returns the sorted vocabulary. Kaldi's word ids are its indices plus 1.
        """
        clips, words = stage.speech().clips, sorted(stage.data.variants(stage.recogniser))
        for batch in SpeechDataModule(stage.data.corpus, stage.recogniser).batches("train"):
            for item, x, length in zip(batch.items, batch.features, batch.lengths, strict=True):
                job, transcript = item % len(self.jobs), clips[item].utterance.words
                header = f"u{item} \0BFM ".encode() + struct.pack("<bibi", 4, length, 4, x.shape[1])
                with open(self.folder / f"features.{job}", "ab") as file:
                    file.write(header + x[:length].numpy().tobytes())
                with open(self.folder / f"text.{job}", "a") as file:
                    print(f"u{item}", *(words.index(word) + 1 for word in transcript), file=file)
        return words

    def _write_lexicon(self, stage: Stage, words: list[str]) -> None:
        """Write the lexicon as a text FST, and an HMM topology with three states for every phone.

        Phone 1 is an optional silence before and after each word.
        """
        units = sorted(
            {
                u
                for variants in stage.data.variants(stage.recogniser).values()
                for v in variants
                for u in v
            }
        )
        half, n_states = "0.693", 3  # the cost -log(1/2), and the number of FST states so far
        lines = [f"0 1 0 0 {half}", f"0 2 0 0 {half}", "2 1 1 0"]
        for number, word in enumerate(words, 1):
            for variant in stage.data.variants(stage.recogniser)[word]:
                source, label = 1, number
                *first, last = (units.index(unit) + 2 for unit in variant)
                for phone in first:
                    lines.append(f"{source} {n_states} {phone} {label}")
                    source, label, n_states = n_states, 0, n_states + 1
                lines += [f"{source} {end} {last} {label} {half}" for end in (1, 2)]
        (self.folder / "lexicon.txt").write_text("\n".join([*lines, "1\n"]))
        states = " ".join(
            f"<State> {s} <PdfClass> {s} <Transition> {s} 0.75 <Transition> {s + 1} 0.25 </State>"
            for s in range(3)
        )
        phones = " ".join(map(str, range(1, len(units) + 2)))
        (self.folder / "topology").write_text(
            f"<Topology> <TopologyEntry> <ForPhones> {phones} </ForPhones> {states} "
            "<State> 3 </State> </TopologyEntry> </Topology>\n"
        )

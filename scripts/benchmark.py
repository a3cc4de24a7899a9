"""Time seqmodels against other libraries, check that the answers agree, and print Markdown tables.

    python scripts/benchmark.py [SECTION ...] [--dynamax PYTHON] [--kaldi FOLDER] [--threads N]

    Section    What is timed                                       Compared with
    arrays     `HMM.fit` and `HMM.viterbi` on three workloads      hmmlearn, pomegranate, dynamax
    emissions  both methods for each emission, on one workload     hmmlearn, pomegranate, dynamax
    small      a `fit` of 1,000 frames, to the best likelihood     hmmlearn with restarts
    start      the default `fit` of a large autoregressive HMM     the true model
    scaling    ten times the frames, and ten times the sequences
    panels     the default fits of three continuous-time models    R's msm
    fsdd       one EM iteration of ten word models                 hmmlearn
    align      the best path through a CTC graph                   torchaudio
    dtw        all-pairs DTW on FSDD's features                    dtaidistance
    ctc        the CTC loss and its gradient                       torch
    neural     the recursion's share of a network's training step
    compiled   a network's training step under `torch.compile`     the same step, eager
    kaldi      a monophone training pass on AN4                    Kaldi
    triphones  a tied-triphone training pass on Mini LibriSpeech   Kaldi
    recipe     training and decoding Mini LibriSpeech from audio   Kaldi
    english    transcribing clips of Mini LibriSpeech              pocketsphinx, whisper-tiny
    startup    imports, and compiling or loading the kernels

A missing library or corpus is skipped, and the output says so. hmmlearn, pomegranate, dynamax,
pocketsphinx and dtaidistance come from PyPI. dynamax brings JAX, so give it an environment of its
own. Kaldi comes from conda-forge: `micromamba create -p DIR -c conda-forge 'kaldi=*=cpu*'`, and so
does R's `r-msm`.

Method:

- Every library gets the same data, parameters and number of threads. The script fails if the
  answers differ by more than a section's tolerance.
- A time is the best wall time among the runs that start within about a second. Compilation is
  excluded, and is shown under "First calls" and "Start-up".
- A ratio is the other library's time over ours, so a ratio below 1 is a loss. Times vary between
  runs, so compare only within a table.
- In `arrays` and `emissions`, an EM iteration is a fifth of a five-iteration `fit` from given
  parameters, including its checks and set-up. pomegranate gets one run of one iteration where that
  takes over two seconds. The states overlap, so pruning posteriors gains nothing.
- In those two sections the other libraries compute in float64, and ratios are against our float64
  row. Our other rows are float32, and a GPU adds two. Each library runs in its own process, and
  peak memory is that of the whole process, including imports.
- In `small`, a fit from scratch is timed as 30 seeds' total time over the number that come within a
  margin of the best log-likelihood. hmmlearn gets the quickest of three stopping rules.
- hmmlearn uses `implementation="scaling"`, pomegranate `check_data=False`, and dynamax one compiled
  EM step that is reused.
- The share of the matrix-product rate counts 8D + 6S operations for each frame and state, with D
  features and S states.
- Kaldi reads our precomputed features, and runs the programs and beams of `train_mono.sh` with one
  job for each thread. Neither side's time includes compiling the training graphs. Each side trains
  its own model, so the likelihoods are only close.
- `recipe` compares processor time, and takes an hour of it. Our caches start empty.
- torchaudio aligns one sequence at a time on one thread. Building our graphs is not timed in
  `align`, but is timed in `ctc`, which runs from the logits to their gradient.
"""

import argparse
import importlib
import os
import sys
from pathlib import Path

# The module of `benchmarks` that has each section's function.
SECTIONS = {
    "arrays": "arrays",
    "emissions": "arrays",
    "small": "starts",
    "start": "starts",
    "scaling": "arrays",
    "panels": "r_packages",
    "fsdd": "speech",
    "align": "speech",
    "dtw": "speech",
    "ctc": "losses",
    "neural": "losses",
    "compiled": "losses",
    "kaldi": "kaldi",
    "triphones": "kaldi",
    "recipe": "kaldi_recipe",
    "english": "recognisers",
    "startup": "startup",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all if none")
    parser.add_argument(
        "--threads", type=int, default=os.cpu_count(), help="threads for each library"
    )
    parser.add_argument("--dynamax", default=sys.executable, help="a Python that has dynamax")
    parser.add_argument("--kaldi", help="the folder of Kaldi's programs, if not on the PATH")
    parser.add_argument("--kaldi-source", help="a checkout of Kaldi, for the scripts of `recipe`")
    parser.add_argument("--keep", type=Path, help="a folder for `recipe`'s runs; Kaldi's resumes")
    parser.add_argument("--rscript", default="Rscript", help="an Rscript with msm")
    parser.add_argument(
        "--every", type=int, default=20, help="`english` uses one clip in this many"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")

    # The numerical libraries read their thread counts when they are imported.
    for name in "OMP", "OPENBLAS", "MKL", "NUMBA":
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":  # these would slow the NumPy libraries
        os.environ.pop(name, None)
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # as the commands do
    os.environ.setdefault("KMP_BLOCKTIME", "0")
    from benchmarks import report

    print(report.machine(options.threads))
    for name in options.sections or SECTIONS:
        try:
            getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)(options)
        except report.Absent as reason:
            print(f"\nSkipped `{name}`: {reason}.")
    if report.disagreements:
        sys.exit(f"The answers differ: {'; '.join(report.disagreements)}")


if __name__ == "__main__":
    main()

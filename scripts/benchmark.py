"""Time seqmodels beside each installed peer, check that the answers agree, and print Markdown.

python scripts/benchmark.py [SECTION ...] [--dynamax PYTHON] [--kaldi FOLDER] [--threads N]
"""

import argparse
import importlib
import os
import sys

SECTIONS = {
    "arrays": "arrays",
    "emissions": "arrays",
    "small": "starts",
    "start": "starts",
    "scaling": "arrays",
    "fsdd": "speech",
    "align": "speech",
    "dtw": "speech",
    "ctc": "losses",
    "neural": "losses",
    "kaldi": "kaldi",
    "triphones": "kaldi",
    "startup": "startup",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all if none")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every library")
    parser.add_argument("--dynamax", default=sys.executable, help="a Python that has dynamax")
    parser.add_argument("--kaldi", help="the folder of Kaldi's programs, if not on the PATH")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")

    # Libraries read these when they are imported.
    for name in "OMP", "OPENBLAS", "MKL", "NUMBA":
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":  # they would slow the peers that use NumPy
        os.environ.pop(name, None)
    import seqmodels  # noqa: F401, I001  (before torch, as the commands do)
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

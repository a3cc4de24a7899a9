"""Build the bundled `multilingual` checkpoint from a trained model of IPA segments.

    python train.py model=multilingual data=many_languages grammar=unigram out=runs/multilingual
    python scripts/pack_multilingual.py runs/multilingual/model.ckpt

The training lexicon is dropped, and the topology is replaced by one that takes any IPA phone. The
Gaussians are stored in float16, and the archive is compressed. Without `--out`, the result replaces
the file in the package. The script fails if it is over 12 MB.
"""

import argparse
from pathlib import Path

import yaml
from pack_english import publish

import seqmodels
from seqmodels.aligner.language import with_topology
from seqmodels.cli.conf import CONF
from seqmodels.decoding.search.weights import Weights
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.grammar import WordLoop
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.recogniser import Recogniser

MAX_BYTES = 12_000_000
# Training calibrates this on its own speech, which fits better than a new language does. This value
# is from `multilingual_figures.py sentences` on the validation languages.
MIN_FIT = -14.0


def for_any_language(trained: Recogniser) -> Recogniser:
    """Return a recogniser that aligns any IPA phones, and whose only words are its segments."""
    recogniser = with_topology(trained, IpaTopology(trained.model.topology))
    units = trained.model.topology.units[len(FILLERS) :]
    recogniser.lexicon = {unit: ((unit,),) for unit in units}
    recogniser.grammar, recogniser.weights = WordLoop(units), Weights()
    recogniser.min_fit = MIN_FIT
    # Of `model=aligner`, only the last stage, which adapts the means, should be left to run.
    *replaced, _ = yaml.safe_load((CONF / "model" / "aligner.yaml").read_bytes())["stages"]
    recogniser.history = {"inherited": list(dict.fromkeys(trained.history["stages"] + replaced))}
    return recogniser


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--out", type=Path, default=checkpoint.SHIPPED["multilingual"])
    options = parser.parse_args()
    recogniser = for_any_language(seqmodels.load(options.checkpoint))
    publish(recogniser, options.out, MAX_BYTES, f"{len(recogniser.lexicon)} segments")


if __name__ == "__main__":
    main()

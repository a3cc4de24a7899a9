"""Word errors on FSDD with each of its six speakers held out in turn: 3,000 decisions.

    python scripts/held_out_speakers.py runs/held_out [KEY=VALUE ...] [--systems hmm ar_hmm ...]

Systems that share their first stages share those runs. Finished runs are kept, so the command can
be repeated.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import seqmodels
from seqmodels.cli.compare import read_hypotheses
from seqmodels.data.corpora import fsdd
from seqmodels.decoding.scoring import paired_test, score
from seqmodels.objectives.em import EM

# Each system's overrides, the system that it starts from, and the one that it is tested against.
SYSTEMS = {
    "hmm": (["model=hmm"], None, None),
    "ar_hmm": (["model=ar_hmm"], "hmm", "hmm"),
    "ar_hmm_paper": (["model=ar_hmm_paper"], None, "hmm"),
    "hmm_mmi": (["model=hmm", "objective=mmi"], "hmm", "hmm"),
    "ar_hmm_mmi": (["model=ar_hmm", "objective=mmi"], "ar_hmm", "hmm_mmi"),
    "ar_by_mmi": (["model=ar_hmm", "objective=mmi", "model.stages.ar.epochs=0"], "hmm", "hmm_mmi"),
    "hybrid": (["model=hybrid"], "hmm", "hmm"),
}


def trained(system: str, speaker: str, out: Path, overrides: list[str]) -> dict:
    own, start, _ = SYSTEMS[system]
    place = [f"data.test_speaker={speaker}", f"out={out / system / speaker}", "resume=true"]
    if start:
        place.append(f"init_from={trained(start, speaker, out, overrides)['checkpoint']}")
    return seqmodels.train(*own, *overrides, *place, "report=[]")


@torch.no_grad()
def log_likelihood(checkpoint: str, speaker: str) -> float:
    """Per frame of the held-out speaker's adapted features, given the right words."""
    recogniser = seqmodels.load(checkpoint)
    batches = seqmodels.SpeechDataModule(fsdd(test_speaker=speaker), recogniser).batches("test")
    losses = [EM().loss(recogniser.model, batch) for batch in batches]
    return -float(sum(loss.total for loss in losses) / sum(loss.frames for loss in losses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_intermixed_args()
    speakers = sorted({utterance.speaker for utterance in fsdd(fallback=False).utterances})
    heard, rows = {}, []
    for system in options.systems:
        runs = [trained(system, speaker, options.out, options.overrides) for speaker in speakers]
        folds = [read_hypotheses(options.out / system / speaker) for speaker in speakers]
        said, heard[system] = ([words for fold in folds for words in fold[k]] for k in (1, 2))
        figures, rival = score(said, heard[system]), SYSTEMS[system][2]
        test = paired_test(said, heard[system], heard[rival]) if rival in heard else None
        generative = system in ("hmm", "ar_hmm", "ar_hmm_paper")
        pairs = zip(runs, speakers, strict=True) if generative else ()
        likelihoods = [log_likelihood(run["checkpoint"], speaker) for run, speaker in pairs]
        cells = (
            system,
            "{:.2f} ({:.2f} to {:.2f})".format(figures["wer"], *figures["interval"]),
            " + ".join(str(run["test"]["errors"]) for run in runs) + f" = {figures['errors']}",
            f"{test['p_value']:.2g} against {rival}" if test else "",
            f"{np.mean([run['test_alone']['wer'] for run in runs]):.2f}",
            f"{np.mean(likelihoods):.2f}" if generative else "",
        )
        rows.append(f"| {' | '.join(cells)} |")
    print(f"\n| System | Word error, % | Errors: {', '.join(speakers)} | Paired p ", end="")
    print("| Each clip alone, % | Log-likelihood a frame |\n|---|---|---|---|---|---|")
    print("\n".join(rows))


if __name__ == "__main__":
    main()

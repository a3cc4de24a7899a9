"""An AR-HMM beside its own recipe without AR terms: errors by speaker, and generated trajectories.

    python scripts/ar_comparison.py runs/paper model=ar_hmm_paper data=mini_librispeech

Both go on from one HMM. Run it again to take up a run that was stopped.
"""

import torch
from experiments.report import markdown_table
from experiments.runs import parser_for_runs

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.compare import read_hypotheses
from seqmodels.cli.train import compose
from seqmodels.decoding.scoring import paired_test
from seqmodels.recogniser.evaluation import summary
from seqmodels.stages.data import TrainingData

SHARED = "stop_after=adapted_mixtures", "train_on_valid=false", "++model.decode=false"
SYSTEMS = {"HMM": ["model.stages.ar.change=null"], "AR-HMM": []}
GAP, EVERY = 5, 25  # frames
MOST_CLIPS = 200


def distances(checkpoint: str, data: TrainingData) -> tuple[float, float]:
    """From test speech, of what is generated with its timing and of what is filled into its gaps.

    Each is a root mean square, in standard deviations of the features.
    """
    recogniser = seqmodels.load(checkpoint)
    speech, generated, filled = data.speech(recogniser, "test"), [], []
    for item in range(0, len(speech), 1 + len(speech) // MOST_CLIPS):
        frames = speech.concatenated_frames([item], recogniser.model.front_end)
        text = " ".join(speech.transcripts[item])
        lost = torch.arange(len(frames)) % EVERY >= EVERY - GAP
        try:
            expected = seqmodels.generate(recogniser, text, like=frames)
            whole = seqmodels.fill_in(recogniser, frames.where(~lost[:, None], torch.nan), text)
        except SeqmodelsError:  # too short for its text, for both models alike
            continue
        generated.append(expected - frames)
        filled.append((whole - frames)[lost])
    spread = speech.concatenated_frames(range(len(speech)), recogniser.model.front_end).var(0)
    first, second = (float((torch.cat(e) ** 2 / spread).mean().sqrt()) for e in (generated, filled))
    return first, second


def main() -> None:
    parser = parser_for_runs(__doc__)
    options = parser.parse_args()

    def trained(name: str, *more: str) -> dict:
        return seqmodels.train(
            *options.overrides, *more, f"out={options.out / name}", "resume=true"
        )

    start = f"init_from={trained('start', *SHARED)['checkpoint']}"
    runs = {name: trained(name, start, *own) for name, own in SYSTEMS.items()}
    data = TrainingData(instantiate(compose(options.overrides)["data"]))

    by_speaker = [metrics["test"]["speakers"] for metrics in runs.values()]
    rates = {name: [own[name]["wer"] for own in by_speaker] for name in by_speaker[0]}
    rows = [[speaker, *(f"{rate:.1f}" for rate in own)] for speaker, own in rates.items()]
    print(markdown_table(["Speaker", *runs], rows), end="\n\n")
    header, rows = ["System", "Word error", "Validation errors", "Generated", "Filled in"], []
    for name, metrics in runs.items():
        misses = (f"{value:.3f}" for value in distances(metrics["checkpoint"], data))
        rows.append([name, summary(metrics["test"]), str(metrics["valid"]["errors"]), *misses])
    print(markdown_table(header, rows), end="\n\n")
    (_, said, plain), (_, _, with_terms) = (read_hypotheses(options.out / name) for name in runs)
    better, worse = (sum(r[side] < r[1 - side] for r in rates.values()) for side in (1, 0))
    p_value = paired_test(said, plain, with_terms)["p_value"]
    print(f"AR terms help {better} speakers and harm {worse}; paired p = {p_value:.2g}")


if __name__ == "__main__":
    main()

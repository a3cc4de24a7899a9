"""Compare an autoregressive HMM with the same recipe trained without its autoregressive terms.

    python scripts/ar_comparison.py runs/ar model=ar_hmm data=mini_librispeech
    python scripts/ar_comparison.py runs/paper model=ar_hmm_paper data=mini_librispeech

Both systems continue from one speaker-adapted HMM. The script prints the test word error of each
speaker and of the whole set, a paired significance test, and two errors of predicted features:

    Generated   all frames, generated from the transcript with the real clip's timing
    Filled in   gaps of 5 frames after every 20, filled in from the other frames and the transcript

These are root-mean-square errors over at most 200 test clips, in standard deviations of the
recipe's own features, so they are not comparable between recipes. Each system's decoding weights
are chosen on the validation speakers. With few such speakers, that choice alone can move the word
error by as much as a small gain.

On Mini LibriSpeech, allow about an hour of one core. The same command resumes a stopped run.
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

BASE_HMM = "stop_after=adapted_mixtures", "train_on_valid=false", "++model.decode=false"
SYSTEMS = {"HMM": ["model.stages.ar.change=null"], "AR-HMM": []}
GAP_FRAMES, GAP_PERIOD = 5, 25  # the length of each gap, and the frames between their starts
MAX_CLIPS = 200


def trajectory_errors(checkpoint: str, data: TrainingData) -> tuple[float, float]:
    """Return the RMS errors of generated frames and of filled-in gaps, against test speech.

    Both are in standard deviations of the features. Frames are generated with the timing of the
    real clip.
    """
    recogniser = seqmodels.load(checkpoint)
    speech, generated, filled = data.speech(recogniser, "test"), [], []
    for item in range(0, len(speech), 1 + len(speech) // MAX_CLIPS):
        frames = speech.concatenated_frames([item], recogniser.model.front_end)
        text = " ".join(speech.transcripts[item])
        masked = torch.arange(len(frames)) % GAP_PERIOD >= GAP_PERIOD - GAP_FRAMES
        try:
            expected = seqmodels.generate(recogniser, text, like=frames)
            completed = seqmodels.fill_in(
                recogniser, frames.where(~masked[:, None], torch.nan), text
            )
        except SeqmodelsError:  # the clip is too short for its text, under either model
            continue
        generated.append(expected - frames)
        filled.append((completed - frames)[masked])
    variance = speech.concatenated_frames(range(len(speech)), recogniser.model.front_end).var(0)
    first, second = (
        float((torch.cat(e) ** 2 / variance).mean().sqrt()) for e in (generated, filled)
    )
    return first, second


def main() -> None:
    parser = parser_for_runs(__doc__)
    options = parser.parse_args()

    def train_system(name: str, *more: str) -> dict:
        return seqmodels.train(
            *options.overrides, *more, f"out={options.out / name}", "resume=true"
        )

    start = f"init_from={train_system('start', *BASE_HMM)['checkpoint']}"
    runs = {name: train_system(name, start, *extra) for name, extra in SYSTEMS.items()}
    data = TrainingData(instantiate(compose(options.overrides)["data"]))

    by_speaker = [metrics["test"]["speakers"] for metrics in runs.values()]
    rates = {name: [system[name]["wer"] for system in by_speaker] for name in by_speaker[0]}
    rows = [[speaker, *(f"{rate:.1f}" for rate in pair)] for speaker, pair in rates.items()]
    print(markdown_table(["Speaker", *runs], rows), end="\n\n")
    header, rows = ["System", "Word error", "Validation errors", "Generated", "Filled in"], []
    for name, metrics in runs.items():
        rms_errors = (f"{value:.3f}" for value in trajectory_errors(metrics["checkpoint"], data))
        rows.append([name, summary(metrics["test"]), str(metrics["valid"]["errors"]), *rms_errors])
    print(markdown_table(header, rows), end="\n\n")
    (_, references, without_terms), (_, _, with_terms) = (
        read_hypotheses(options.out / name) for name in runs
    )
    better, worse = (sum(r[side] < r[1 - side] for r in rates.values()) for side in (1, 0))
    p_value = paired_test(references, without_terms, with_terms)["p_value"]
    print(f"AR terms help {better} speakers and harm {worse}; paired p = {p_value:.2g}")


if __name__ == "__main__":
    main()

"""Measure how well MALCOM's unsupervised paths recover the synthesiser's control tracks.

    python scripts/malcom_tracks.py

For each seed, one synthetic voice speaks strings of four digits. A continuity map is trained on
their cepstra without labels, with one dimension for each of the five control tracks: three
formants, voicing and frication. A linear regression from paths to tracks is fitted on the training
utterances. The table gives its correlation with the true tracks on 40 held-out utterances. The
baseline is the first five principal components of the same frames, with the same low-pass filter.

The control tracks stand in for the measured articulators of the paper. The result is sensitive to
the map's settings, which were chosen on a corpus other than the five default ones.
"""

import argparse

import numpy as np
import torch
from torch import Tensor

from seqmodels import MALCOM
from seqmodels.data.synthetic.articulation import DIGITS, TRACK_NAMES, TRACK_RATE
from seqmodels.data.synthetic.synthesiser import speak
from seqmodels.features.mfcc import MFCC
from seqmodels.models.malcom.search import low_pass

N_HELD_OUT, N_WORDS = 40, 4
N_CEPSTRA = 9  # higher cepstra follow the pitch, which is not one of the tracks
ENERGY_WEIGHT = 2.0  # the scale of the first cepstrum, after each is given unit variance
CUTOFF = 8.0  # Hz, of the paths' low-pass filter


def synthesise_corpus(seed: int, n_train: int) -> tuple[list[Tensor], list[np.ndarray]]:
    """Synthesise `n_train` training utterances, followed by `N_HELD_OUT` held-out ones.

    Returns each utterance's scaled cepstra `[T, N_CEPSTRA]`, and its true control tracks `[T, 5]`
    at the same frame times.
    """
    rng, analysis, frames, tracks = np.random.default_rng(seed), MFCC(8000), [], []
    for _ in range(n_train + N_HELD_OUT):
        speech = speak(list(rng.choice(list(DIGITS), N_WORDS)), seed=int(rng.integers(2**32)))
        cepstra = analysis(speech.samples)
        times = cepstra.offset + (np.arange(len(cepstra.values)) + 0.5) * analysis.hop
        track_times = (np.arange(len(speech.tracks)) + 0.5) / TRACK_RATE
        frames.append(torch.tensor(cepstra.values[:, :N_CEPSTRA]))
        tracks.append(
            np.stack([np.interp(times, track_times, track) for track in speech.tracks.T], 1)
        )
    weights = 1 / torch.cat(frames[:-N_HELD_OUT]).std(0)
    weights[0] *= ENERGY_WEIGHT
    return [values * weights for values in frames], tracks


def smoothed_components(frames: list[Tensor]) -> list[Tensor]:
    """Project each utterance onto the leading principal components, and low-pass filter it."""
    training = torch.cat(frames[:-N_HELD_OUT])
    axes = torch.linalg.eigh(training.T.cov())[1][:, -len(TRACK_NAMES) :]
    return [
        low_pass(torch.tensor([len(x)]), len(x), CUTOFF / TRACK_RATE, x)((x @ axes)[None])[0]
        for x in frames
    ]


def correlations(paths: list[Tensor], tracks: list[np.ndarray]) -> np.ndarray:
    """Return each control track's held-out correlation with its linear prediction from the paths.

    The regression is fitted on all but the last `N_HELD_OUT` utterances.
    """
    inputs = [np.pad(path.numpy(), ((0, 0), (0, 1)), constant_values=1) for path in paths]
    weights = np.linalg.lstsq(
        np.vstack(inputs[:-N_HELD_OUT]), np.vstack(tracks[:-N_HELD_OUT]), None
    )[0]
    predicted, true = np.vstack(inputs[-N_HELD_OUT:]) @ weights, np.vstack(tracks[-N_HELD_OUT:])
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(predicted.T, true.T, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--codes", type=int, default=32)
    parser.add_argument("--passes", type=int, default=20)
    parser.add_argument("--utterances", type=int, default=130, help="training utterances")
    options = parser.parse_args()
    results: dict[str, list[np.ndarray]] = {"MALCOM": [], "smoothed PCA": []}
    print(f"{'':24}", *(f"{name:>9}" for name in (*TRACK_NAMES, "mean")))

    def show(name: str, values: np.ndarray) -> None:
        print(f"{name:24}", *(f"{value:9.3f}" for value in (*values, values.mean())), flush=True)

    for seed in options.seeds:
        frames, tracks = synthesise_corpus(seed, options.utterances)
        model = MALCOM(
            len(TRACK_NAMES), CUTOFF, TRACK_RATE, options.codes, variances="own", tether=0.005
        )
        model.fit(frames[:-N_HELD_OUT], max_iter=options.passes, learning_rate=0.1)
        for name, paths in zip(
            results, (model.transform(frames), smoothed_components(frames)), strict=True
        ):
            results[name].append(correlations(paths, tracks))
            show(f"{name}, seed {seed}", results[name][-1])
    for name, rows in results.items():
        show(f"{name}, all", np.mean(rows, 0))


if __name__ == "__main__":
    main()

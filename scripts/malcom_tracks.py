"""How well a continuity map, learned from sound alone, follows the synthesiser's control tracks.

    python scripts/malcom_tracks.py

One voice says strings of digits. The map has as many dimensions as there are tracks. A linear fit
from paths to tracks is made on the training utterances and measured on the others. Principal
components of the same frames, smoothed alike, stand beside it.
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
N_CEPSTRA = 9  # higher ones follow the pitch, which is no track
ENERGY_WEIGHT = 2.0
CUTOFF = 8.0


def spoken(seed: int, n_train: int) -> tuple[list[Tensor], list[np.ndarray]]:
    """Each utterance's weighted cepstra [T,C], and its tracks at the same times [T,5]."""
    rng, analysis, frames, tracks = np.random.default_rng(seed), MFCC(8000), [], []
    for _ in range(n_train + N_HELD_OUT):
        speech = speak(list(rng.choice(list(DIGITS), N_WORDS)), seed=int(rng.integers(2**32)))
        heard = analysis(speech.samples)
        times = heard.offset + (np.arange(len(heard.values)) + 0.5) * analysis.hop
        known = (np.arange(len(speech.tracks)) + 0.5) / TRACK_RATE
        frames.append(torch.tensor(heard.values[:, :N_CEPSTRA]))
        tracks.append(np.stack([np.interp(times, known, track) for track in speech.tracks.T], 1))
    weights = 1 / torch.cat(frames[:-N_HELD_OUT]).std(0)
    weights[0] *= ENERGY_WEIGHT
    return [values * weights for values in frames], tracks


def smoothed_components(frames: list[Tensor]) -> list[Tensor]:
    training = torch.cat(frames[:-N_HELD_OUT])
    axes = torch.linalg.eigh(training.T.cov())[1][:, -len(TRACK_NAMES) :]
    return [
        low_pass(torch.tensor([len(x)]), len(x), CUTOFF / TRACK_RATE, x)((x @ axes)[None])[0]
        for x in frames
    ]


def correlations(paths: list[Tensor], tracks: list[np.ndarray]) -> np.ndarray:
    """Of each held-out track with its linear prediction from the paths."""
    inputs = [np.pad(path.numpy(), ((0, 0), (0, 1)), constant_values=1) for path in paths]
    weights = np.linalg.lstsq(
        np.vstack(inputs[:-N_HELD_OUT]), np.vstack(tracks[:-N_HELD_OUT]), None
    )[0]
    predicted, true = np.vstack(inputs[-N_HELD_OUT:]) @ weights, np.vstack(tracks[-N_HELD_OUT:])
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(predicted.T, true.T, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--codes", type=int, default=32)
    parser.add_argument("--passes", type=int, default=20)
    parser.add_argument("--utterances", type=int, default=130, help="to train on")
    options = parser.parse_args()
    found: dict[str, list[np.ndarray]] = {"MALCOM": [], "smoothed PCA": []}
    print(f"{'':24}", *(f"{name:>9}" for name in (*TRACK_NAMES, "mean")))

    def show(name: str, values: np.ndarray) -> None:
        print(f"{name:24}", *(f"{value:9.3f}" for value in (*values, values.mean())), flush=True)

    for seed in options.seeds:
        frames, tracks = spoken(seed, options.utterances)
        model = MALCOM(
            len(TRACK_NAMES), CUTOFF, TRACK_RATE, options.codes, variances="own", tether=0.005
        )
        model.fit(frames[:-N_HELD_OUT], max_iter=options.passes, learning_rate=0.1)
        for name, paths in zip(
            found, (model.transform(frames), smoothed_components(frames)), strict=True
        ):
            found[name].append(correlations(paths, tracks))
            show(f"{name}, seed {seed}", found[name][-1])
    for name, rows in found.items():
        show(f"{name}, all", np.mean(rows, 0))


if __name__ == "__main__":
    main()

"""Save a small model of each kind in the current format: `python -m tests.checkpoints.make`.

The tests check that these files keep loading and give the results in expected.json. Run this once
for each new checkpoint format, and never regenerate the files of a released format.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import soundfile

import seqmodels
from seqmodels.recogniser.checkpoint import FORMAT_VERSION
from tests.runs import MODELS, run

HERE = Path(__file__).parent
CURVE = np.stack([np.sin(np.arange(60) / 5), np.cos(np.arange(60) / 7) + np.arange(60) % 2], 1)
FAMILIES = ["student_t", "von_mises", "gamma", "log_normal", "negative_binomial", "bernoulli"]
COLUMNS = np.column_stack([CURVE, np.exp(CURVE), np.arange(60) ** 2 % 11, CURVE[:, 0] > 0])
HAMILTON = {"conditional": True, "switching_mean": True, "covariance": "tied", "stationary": True}
SMALLER = {
    "hmm": ["model.units=phones", "grammar=bigram"],  # covers trees, LDA and an n-gram
    "ar_hmm": ["objective=mmi", "model.links.min_frames=0", "model.links.n_inputs=4"],
    "hybrid": ["model.network.hidden=[16]"],
    "hybrid_paper": ["model.network.hidden=[48]"],
    "spam": ["model.network.hidden=[24]"],
    "spam_paper": ["model.network.hidden=[24]"],
    "dtw": ["model.stages.templates.change.n_templates=1"],
}
ARRAY_MODELS = {
    "HMM": ({"n_states": 2, "n_components": 2, "covariance": "full"}, CURVE),
    "ARHMM": ({"n_states": 2, "order": 2}, CURVE),
    "MarkovChain": ({"n_states": 3}, np.arange(60) ** 2 % 7 % 3),
    "DTW": ({}, CURVE),
    "MPC": ({"n_states": 2}, CURVE),
    "MALCOM": ({"n_codes": 4}, CURVE),
    "HMM.families": ({"n_states": 2, "emission": FAMILIES, "ends": True}, COLUMNS),
    "HMM.dwell": ({"n_states": 2, "durations": "negative_binomial"}, CURVE),
    "ARHMM.hamilton": ({"n_states": 2, "order": 1, **HAMILTON}, CURVE[:, 0]),
}


def class_of(name):
    """Return the model class for a key of `ARRAY_MODELS`, such as `HMM` for "HMM.families"."""
    return getattr(seqmodels, name.partition(".")[0])


def main():
    folder, runs, expected = HERE / f"format{FORMAT_VERSION}", Path(tempfile.mkdtemp()), {}
    folder.mkdir()
    if not (HERE / "seven.wav").exists():
        soundfile.write(HERE / "seven.wav", seqmodels.speak("seven").samples, 8000)
    members = f"model.members=[{runs}/dtw/model.ckpt,{runs}/malcom/model.ckpt]"
    for name in [*MODELS, "combination"]:
        own = [members] if name == "combination" else SMALLER.get(name, [])
        sizes = "model.split.max_components=1", "model.word_states=6"
        path = run(runs / name, f"model={name}", *sizes, *own, epochs=4)["checkpoint"]
        shutil.copy(path, folder / f"{name}.ckpt")
        result = seqmodels.load(path).transcribe(HERE / "seven.wav")
        expected[name] = {"text": result.text, "score": result.score}
    for name, (settings, x) in ARRAY_MODELS.items():
        model = class_of(name)(**settings).fit(x)
        model.save(folder / f"{name}.pt")
        expected[name] = {"score": float(model.log_prob(x[::2]))}
    (folder / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")
    shutil.rmtree(runs)


if __name__ == "__main__":
    main()

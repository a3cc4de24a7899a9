"""Which speakers the HMM's recipe adapts to, given how much speech its training speakers have."""

import copy
from dataclasses import replace

import pytest

from seqmodels.base.serialisation import instantiate
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.stages.data import TrainingData
from seqmodels.stages.stage import Stage


def adapted_speakers(recogniser, n_small, size, *overrides, name="adapt"):
    """Run a stage's set-up step, with `n_small` speakers of `size` clips and one of all the rest.

    Returns the names of those who get a transform in training, and of those who do in recognition.
    """
    corpus = synthetic(n_speakers=8, repeats=2, max_words=3)
    utterances = [
        replace(u, speaker=str(n // size) if n < n_small * size else "large")
        for n, u in enumerate(corpus.split("train"))
    ]
    data = TrainingData(replace(corpus, utterances=utterances))
    stage = Stage.starting_from(copy.deepcopy(recogniser), data)
    stages = compose(["model=hmm", *overrides])["model"]["stages"]
    instantiate({**stages[name]["change"], "passes": 1}, stage)
    found = stage.speech(), stage.recogniser.adapt(data.unadapted())
    return [{speaker.name for speaker in speech.adaptations[0].by_speaker} for speech in found]


@pytest.mark.parametrize("name", ["adapt", "readapt"])
def test_many_small_speakers_stay_unadapted_and_a_large_one_does_not(by_phones, name):
    assert adapted_speakers(by_phones, 20, 3, name=name) == [{"large"}] * 2


@pytest.mark.parametrize(
    ("n_small", "overrides"), [(5, []), (20, ["model.stages.adapt.change.min_frames=150"])]
)
def test_small_speakers_are_adapted_if_they_are_few_or_on_request(by_phones, n_small, overrides):
    everyone = {"large", *map(str, range(n_small))}
    assert adapted_speakers(by_phones, n_small, 4, *overrides) == [everyone] * 2

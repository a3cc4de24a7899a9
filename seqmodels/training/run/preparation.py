"""Everything that precedes training: read the corpus, build or load the model, plan the stages."""

import logging
from dataclasses import replace
from typing import NamedTuple

from seqmodels.base.serialisation import instantiate
from seqmodels.data.utterance import Corpus
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.stages.conditions import conditions_of
from seqmodels.stages.data import TrainingData
from seqmodels.training.config.schema import Config
from seqmodels.training.run.corpus_fingerprint import fingerprint
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.initial_model import training_text, trains_aligner
from seqmodels.training.run.plan import Step, plan
from seqmodels.training.run.resume import Start, find_start

log = logging.getLogger(__name__)


class PreparedRun(NamedTuple):
    """A training run's validated inputs: its corpus, its initial model and its list of stages."""

    corpus: Corpus  # as it was read, with its original splits and spellings
    data: TrainingData
    start: Start
    conditions: set[str]  # the stage conditions that hold
    steps: list[Step]  # including those that a resumed run has finished


def prepare(config: Config, folder: RunFolder, ckpt_path: str | None) -> PreparedRun:
    """Read the corpus, find the model to start from, and plan the stages, without writing."""
    folder.check_corpus(original := instantiate(config.data))
    corpus = original
    if trains_aligner(config):
        corpus = replace(corpus, utterances=[replace(u, split="train") for u in corpus.utterances])
        log.info("This recipe tests nothing, so it also trains on what was held out.")
    sizes = ", ".join(f"{len(corpus.split(s))} {s}" for s in ("train", "valid", "test"))
    log.info("Training %s on %s (%s utterances)", config.model.name, corpus.name, sizes)
    start = find_start(config, corpus, folder, ckpt_path)
    lexicon, topology = start.recogniser.lexicon, start.recogniser.model.topology
    data = TrainingData(training_text(corpus, lexicon, config, topology), config.seed)
    done, conditions = start.history.inherited, conditions_of(start.recogniser, data.sentences)
    is_new_corpus = bool(done) and start.history.first_corpus != fingerprint(corpus)
    adapts = is_new_corpus and isinstance(start.recogniser.model.emission, GaussianMixture)
    steps = plan(config, conditions, done, adapts, start.history.stages)
    start.check_against(steps)
    return PreparedRun(original, data, start, conditions, steps)

"""The set-up steps that make a GMM-HMM of IPA segments serve any language."""

from collections import Counter

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ipa import base_of, segments
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.hmm.stages import flat_start, mixtures_of
from seqmodels.stages.stage import Stage


def flat_start_of_segments(stage: Stage) -> None:
    """Let the IPA segments with the same letter share their states, and make a flat start.

    Decision trees can later separate `tʰ` or `tː` from `t`, where the data support it. The units
    are put in order of frequency, which settles ties between a new phone's neighbours.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
    """
    old, lexicon = stage.hmm_topology("a model of IPA"), stage.recogniser.lexicon
    words = Counter(word for sentence in stage.data.sentences for word in sentence)
    counts = Counter(dict.fromkeys(old.units[len(FILLERS) :], 0))
    for word, count in words.items():
        for unit in lexicon.get(word, [()])[0]:
            counts[unit] += count
    if wrong := [unit for unit in counts if len(segments(unit)) != 1]:
        raise SeqmodelsError(f"these units are not single IPA segments: {format_list(wrong)}")
    units = (*FILLERS, *(unit for unit, _ in counts.most_common()))
    letters = [*FILLERS, *(base_of(segments(unit)[0]) for unit in units[len(FILLERS) :])]
    new = LeftToRight(units, old.n_states, old.silence, None, list(map(letters.index, letters)))
    settings = {**mixtures_of(stage.model).settings(), "n_columns": new.n_columns}
    stage.set_topology(new, GaussianMixture(**settings))
    flat_start(stage)

"""The lookup of a training criterion by a short name, such as "mmi" or "ctc"."""

from seqmodels.base.errors import check_choice
from seqmodels.objectives.base import Objective
from seqmodels.objectives.ctc import CTCLikelihood
from seqmodels.objectives.em import EM
from seqmodels.objectives.lattice_free import LatticeFreeMMI
from seqmodels.objectives.mmi import MMI
from seqmodels.objectives.smbr import SMBR

_NAMED = {"em": EM, "mmi": MMI, "smbr": SMBR, "lfmmi": LatticeFreeMMI, "ctc": CTCLikelihood}


def resolve_objective(objective: str | Objective) -> Objective:
    """Return the objective "em", "mmi", "smbr", "lfmmi" or "ctc", or an instance unchanged."""
    if isinstance(objective, Objective):
        return objective
    check_choice("objective", objective, tuple(_NAMED))
    return _NAMED[objective]()

"""The autoregressive HMM (AR-HMM).

For speech:

- `emission.py`: the equations, density, sufficient statistics and M-step. Start here.
- `stages.py`: the steps that `conf/model/ar_hmm.yaml` adds to the HMM's recipe.
- `links.py`: an extension that predicts each feature from all features' past, trained by MMI.
- `trajectories.py`: generating features for a text, and filling in missing ones.

For time series in NumPy arrays or DataFrames:

- `arrays.py`: the `ARHMM` class.
- `vector.py`: full lag matrices and exogenous regressors.
- `switching_mean.py`: Hamilton's model with a switching mean.
- `initial_conditions.py`: ways to condition on a sequence's first frames.
- `dynamics.py`: initialisation, sampling and forecasts, shared by all these emissions.
"""

from seqmodels.models.ar_hmm.emission import Autoregressive

__all__ = ["Autoregressive"]

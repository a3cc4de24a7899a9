"""The implementation shared by models that are fitted directly to NumPy arrays or DataFrames.

`HMM` inherits from these classes, each of which extends the one above it:

    storage.Saved                    save, load
    parameters.NamedParameters       set, tables, freeze, order_states, n_parameters
    construction.LazyConstruction    builds the emission and the chain once their sizes are known
    base.BaseHMM                     converts input, and formats results

and from four independent subclasses of `BaseHMM`:

    inference.Inference              log_prob, posteriors, viterbi, filter, online, group_posteriors
    sampling.Sampling                sample, forecast, forecast_intervals, sample_paths, ...
    diagnostics.Diagnostics          residuals, fitted
    analysis.StatisticalAnalysis     aic, bic, standard_errors, summary, dwell_times, ...

`input/` validates data, `chains/` has the transition models, and `fitting.py` and
`initialisation/` implement `fit`.
"""

"""Markov processes on curves (MPC), whose states decay with arc length instead of time.

- emission.py: the equations, the arc lengths, and the re-estimation of the metrics.
- stages.py: the step that turns a trained HMM into an MPC.
- arrays.py: `MPC`, which is fitted directly to NumPy arrays or DataFrames.

The training configs are conf/model/mpc.yaml and mpc_paper.yaml.
"""

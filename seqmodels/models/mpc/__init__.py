"""Markov processes on curves (MPC), whose states decay with arc length instead of time.

- emission.py: the equations, the arc lengths, and the re-estimation of the metrics.
- stages.py: the step that turns a trained HMM into an MPC.
- arrays.py: `MPC`, for arrays.

The recipe is conf/model/mpc.yaml.
"""

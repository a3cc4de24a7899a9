"""The transition models of `HMM`: Markov, semi-Markov and covariate-dependent chains."""

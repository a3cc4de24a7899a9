"""Forward-backward and Viterbi on graphs, and dynamic time warping, with their back ends."""

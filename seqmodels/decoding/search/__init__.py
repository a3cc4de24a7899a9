"""Search for the best word sequence: exact Viterbi, beam search and lattices."""

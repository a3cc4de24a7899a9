"""Markov chains over the hidden states of the array models."""

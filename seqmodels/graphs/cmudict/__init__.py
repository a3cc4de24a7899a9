"""Carnegie Mellon University's pronouncing dictionary of English, under the LICENSE beside it."""

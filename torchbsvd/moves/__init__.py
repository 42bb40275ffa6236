"""Markov moves, one a file. Each leaves the posterior invariant."""

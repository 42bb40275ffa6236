"""Markov moves of the factors."""

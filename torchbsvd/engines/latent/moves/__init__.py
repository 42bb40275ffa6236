"""Markov moves that read the cells."""

"""Markov moves of U, D, V and their hyperparameters, given a Gaussian matrix."""

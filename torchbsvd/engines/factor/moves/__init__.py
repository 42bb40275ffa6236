"""Markov moves, in plain torch. A back end that compiles them is held against these."""

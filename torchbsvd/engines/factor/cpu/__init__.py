"""The numba back end.

`backend.py` turns tensors into the tables of `tables.py`, and calls one compiled function for each
move. Within those, arrays are bare pointers and nothing checks a bound. `cache.py` compiles them,
and `instructions.py`, `intrinsics.py`, `vectors.py` and `functions.py` give numba vectors.
"""

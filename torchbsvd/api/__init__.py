"""The public functions and classes: thin, with every keyword typed."""

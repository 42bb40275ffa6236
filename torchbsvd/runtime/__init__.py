"""Runs any engine: the loop, pieces and processes, and the saved form."""

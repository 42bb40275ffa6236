"""Sums over cells: over all of them, over the stored ones, or over a sample of the zeros."""

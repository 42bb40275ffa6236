"""Data of several matrices on the same nodes: layers, steps in time, or both."""

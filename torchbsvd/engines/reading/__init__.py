"""What the results know of a run."""

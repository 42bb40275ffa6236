"""From the record of a run to answers: summaries, factors, predictions, diagnostics."""

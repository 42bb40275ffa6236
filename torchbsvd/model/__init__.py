"""The statistical model: priors, families, working matrices and the state of a chain."""

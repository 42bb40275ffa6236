"""A classifier of links on top of a fit. It is no posterior, and no sampler knows of it."""

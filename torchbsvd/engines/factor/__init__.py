"""Any family by its factors alone: no latent matrix, and no jumps in rank."""

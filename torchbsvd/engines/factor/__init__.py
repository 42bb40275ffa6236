"""Binary and binomial data, by their factors alone: no latent matrix, and no jumps in rank."""

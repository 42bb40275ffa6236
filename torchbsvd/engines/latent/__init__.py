"""Any data, through a latent Gaussian theta for every cell."""

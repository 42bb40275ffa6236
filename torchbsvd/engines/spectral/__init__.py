"""Complete Gaussian data, which one SVD reduces to their singular values."""

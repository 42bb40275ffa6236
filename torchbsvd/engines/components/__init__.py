"""Hoff's U D V' with orthonormal U and V: what the spectral and latent engines share."""

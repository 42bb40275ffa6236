"""What every engine's sampler is built on."""

"""Models that do not suit their data, so that a sound run would still mislead."""

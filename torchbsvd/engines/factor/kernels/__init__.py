"""The arithmetic of the factor engine, as functions on plain tensors, for each back end."""

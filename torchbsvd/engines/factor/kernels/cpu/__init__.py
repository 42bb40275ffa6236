"""The numba back end. Only `source/` imports numba, and only when a kernel is not in the cache."""

"""What numba compiles.

A kernel is called as `kernel(given, task, scratch)`, once for each task. `given` holds the
keywords of its launch, with a pointer for each tensor, and `scratch` is the thread's own memory.
"""

"""The Triton back end. No kernel adds atomically, so a seed repeats a run on a GPU too."""

"""The three sums on a back end's kernels. They give what the torch ones give."""

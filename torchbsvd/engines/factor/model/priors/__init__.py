"""The priors of the nodes, and of single numbers."""

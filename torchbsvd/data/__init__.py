"""From what users hold to checked, labelled tensors."""

"""Special functions and random draws that know nothing of the model."""

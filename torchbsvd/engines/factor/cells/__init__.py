"""The cells of the data, and the sum over them."""

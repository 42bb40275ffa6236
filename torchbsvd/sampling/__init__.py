"""Start chains, advance them and record their draws."""

"""Files as people save them, read into labelled matrices; and results written back."""

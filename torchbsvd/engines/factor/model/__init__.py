"""The model as data: a table of rows, and a table of terms over a grid of parts."""

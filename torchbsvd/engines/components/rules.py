"""How many steps on the rank a scan of the paper's engines takes."""

JUMPS = 5
SERIES_STEPS = 2

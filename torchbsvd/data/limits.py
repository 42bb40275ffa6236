"""The cells of one data set from which it is treated differently."""

LARGE_CELLS = 250_000  # its runs get shorter
HUGE_CELLS = 2**22  # it is never made dense unasked
EXACT_CELLS = 10**8  # a pass over all of them is too slow to repeat, on a CPU

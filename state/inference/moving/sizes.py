"""Sizes that the compiled kernels and their callers agree on."""

LANES = 4  # numbers that the filter works on at once
SCALARS = 6  # that it carries for a task, beside the state

# How many labels back the correction looks: the last few, and the same weekday of daily rows.
LAGS = (1, 2, 3, 7)
DEPTH = LAGS[-1]
# Its input that holds log(1 + the gap over the usual one).
GAP = len(LAGS) + 6

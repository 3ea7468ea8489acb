"""Times: which variables they are, how they are spelt and counted, and when two are the same."""

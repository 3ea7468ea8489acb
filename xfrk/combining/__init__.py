"""Several variables as one data set."""

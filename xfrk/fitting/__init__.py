"""The steps of a fit on labelled data: surveying, estimating slices, and warning of trouble."""

"""The models of what the lasting field leaves: the ways in which slices inform one another."""

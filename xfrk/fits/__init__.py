"""The kinds of `Fit`, each of which cuts the work on its slices its own way."""

"""The posterior of one slice, and what follows from it: points, regions and draws."""

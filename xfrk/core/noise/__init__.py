"""How an observation follows from the field: D, and the scale on which it is normal."""

"""Points that have their own times, such as tracks, floats and swaths."""

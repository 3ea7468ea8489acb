"""Maps and diagnostics, drawn with matplotlib."""

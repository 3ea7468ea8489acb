"""The model file. docs/compatibility.md describes its format."""

"""The numerical core. It works on plain arrays, and imports neither xarray nor dask."""

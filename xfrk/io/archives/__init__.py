"""Adding a result's times to a NetCDF file or a Zarr store, and changing nothing else."""

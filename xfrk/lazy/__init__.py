"""dask graphs: reductions over observations, maps over slices and over targets."""

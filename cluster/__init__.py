"""Start or join a Dask cluster."""

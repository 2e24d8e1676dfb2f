"""Many scenes into one folder, on local processes or a Dask cluster."""

"""Many scenes into one folder, on local processes or a Dask cluster."""

from lfopt.runs.batching.batch import batch

__all__ = ["batch"]

"""Runs many scenes on a Dask cluster, for `batch`."""

"""Running independent tasks on threads, an executor or a Dask cluster."""

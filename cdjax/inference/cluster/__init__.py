"""Maps folders of scenes on the workers of a Dask cluster."""

"""Folders of scenes, mapped by the workers of a Dask cluster."""

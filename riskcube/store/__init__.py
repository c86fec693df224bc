"""Zarr cubes, the history store, run folders and manifests."""

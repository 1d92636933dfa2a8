"""The grid's resolution, the parallel build, the tree and the zarr store."""

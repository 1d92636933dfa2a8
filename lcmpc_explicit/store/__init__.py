"""The zarr format: reading, describing, writing and locking."""

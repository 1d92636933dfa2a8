"""Planning a build, its chunks and workers, and the order of its steps."""

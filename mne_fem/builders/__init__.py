"""One file per kind of input: read it, mesh it, and return a model."""

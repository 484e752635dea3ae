"""Surface files. A format is one module and one line in `files.READERS`."""

"""Volume mesh files. A format is one module and one line in `loading.READERS`."""

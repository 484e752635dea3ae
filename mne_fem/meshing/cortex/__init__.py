"""Grey matter, white matter and CSF inside the inner skull."""

"""Files: a path goes in, and arrays and units come out."""

"""The numerical core: a `Head` and sensors go in, and lead fields come out."""

"""From MNE's objects to a Forward."""

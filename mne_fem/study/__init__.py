"""The Forwards of a whole BIDS data set: planning, resuming and workers."""

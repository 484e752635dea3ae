"""How wrong a Forward is, and what the conductivities do to it."""

"""Recordings and their sidecars, alone or in a BIDS data set."""

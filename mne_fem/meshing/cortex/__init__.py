"""Tissue maps of the brain, and the lattice that its tissues cut through."""

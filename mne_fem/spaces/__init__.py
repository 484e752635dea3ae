"""Unknowns, stiffness matrices and volume currents: continuous and discontinuous."""

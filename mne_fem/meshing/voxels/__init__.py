"""Hexahedra from a label volume."""

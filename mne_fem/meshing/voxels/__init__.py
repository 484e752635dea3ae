"""Tetrahedra or hexahedra from a segmentation."""

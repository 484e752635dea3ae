"""Tetrahedra that fill surfaces and spheres."""

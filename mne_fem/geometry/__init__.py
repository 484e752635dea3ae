"""Surfaces and volume meshes as arrays: topology, searches, refinement."""

"""Meshers: arrays go in, and a mesh comes out. They know no files and no MNE."""

"""Heads whose tissues cut through the cells, with a file for each kind of input."""

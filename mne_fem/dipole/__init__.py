"""Equivalent current dipoles, fitted with a finite element lead field."""

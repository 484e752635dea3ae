"""Tissues, the head, its edits and its saved form."""

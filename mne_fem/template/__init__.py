"""A template head fitted to one person."""

"""Electrodes and coils as right-hand sides."""

"""Putting a recording's sensors on a head: frames, caps, fits and their checks."""

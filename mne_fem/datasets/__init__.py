"""Heads to try things on, made from files that MNE ships, with no download."""

from .fsaverage import load_example, load_fsaverage
from .toy import make_toy_template

__all__ = ["load_example", "load_fsaverage", "make_toy_template"]

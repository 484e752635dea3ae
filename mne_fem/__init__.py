"""Finite element EEG and MEG forward solutions for MNE-Python.

The names exported here and by `mne_fem.validation` are the public API. Every other
module is private.
"""

import lazy_loader

from ._runtime.cache import provide_cache as _provide_cache

_provide_cache()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

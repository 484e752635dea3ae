"""Finite element EEG and MEG forward solutions for MNE-Python.

The names exported here and by `mne_fem.validation` are the public API. Every other
module is private.
"""

import lazy_loader

from ._runtime.cache import provide_cache as _provide_cache
from ._version import version as _find_version

_provide_cache()

__version__ = _find_version()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

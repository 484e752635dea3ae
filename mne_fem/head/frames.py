"""How a subject's head lies in the subject's scans, and in MNI space."""

from typing import NamedTuple

from .._runtime.arrays import Floats


class SubjectFrames(NamedTuple):
    """Affines, (4, 4), that a head keeps, so that it needs no folder once saved."""

    # From the scanner RAS of the subject's images, mm, to the model's frame, m. For a
    # template it includes the stretch to the person.
    from_scanner: Floats | None = None
    to_mni: Floats | None = None  # from the model's frame, m, to MNI305, mm

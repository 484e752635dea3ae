"""What a solution costs, and so how fine a reference can be afforded."""

from ...core.system import System
from ...forward.job import Job
from ...sensors.reciprocity import channel_blocks
from ...sensors.sensor_set import SensorSet

# Processor time, in microseconds: only the ratios count. By the elements' order, per
# unknown: for the matrices, and for refining and judging the mesh.
_MATRICES, _MESH = {1: 20.0, 2: 11.0}, {1: 12.0, 2: 4.0}
_BLOCK, _SOURCE, _READING = 5.3, 60.0, 0.22  # per unknown, source, source and channel
_PROCESS, _ENTRY = 2.2e8, 48  # Python with its libraries; a source and a channel
_TIMES, _MEMORIES = 2.6, 1.8  # of the Forward's, for the estimate


def memory(job: Job, unknowns: float, n_sources: int, threads: int) -> float:
    """Return the peak bytes of the job's Forward at a number of unknowns."""
    each = job.system().memory(list(job.sensors.values()), threads)
    return _PROCESS + unknowns * each + _ENTRY * n_sources * len(job.names)


def affordable(
    job: Job, size: int, n_sources: int, reference: System, sums: list[SensorSet]
) -> float:
    """Return the unknowns that a reference may have, given the Forward's.

    It is reckoned and not timed, so that an estimate is the same on any machine.
    """
    own, order = job.discretization.order, reference.discretization.order
    blocks = len(channel_blocks(list(job.sensors.values())))
    solves = size * (_MATRICES[own] + _BLOCK * blocks)
    forward = solves + n_sources * (_SOURCE + _READING * len(job.names))
    left = _TIMES * forward - solves - size * (_BLOCK + _MESH[own])
    in_time = left / (_MATRICES[order] + _MESH[order] + _BLOCK * len(sums))
    room = _MEMORIES * (memory(job, size, n_sources, 2) - _PROCESS)
    return min(in_time, room / reference.memory(sums, 2))

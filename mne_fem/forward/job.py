"""One forward job: a checked head with its channels, and the stages that solve it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne

from .._runtime.arrays import Floats
from .._runtime.inputs import InfoLike, SourcesLike, TransLike
from .._runtime.memory import release_memory
from .._runtime.threads import count_threads, thread_budget
from ..core.cortex.correction import Correction
from ..core.discretization import Discretization
from ..core.few_sources import are_few, solve_dipoles
from ..core.system import System
from ..head.head import head_of
from ..head.model import HeadModel, as_model
from ..sensors.sensor_set import SensorSet
from ..spaces.surface import LocatedPoints
from .channels import Channels
from .coregistration.guard import alignment_record
from .electrodes.group import as_groups
from .options import Options
from .provenance.record import Record, solve_record, with_warnings
from .solved import Solved, as_forward
from .sources import PlacedSources, place_source_spaces


@dataclass(frozen=True, eq=False)
class Job:
    """All that is decided before the expensive part. `pipeline.set_up` makes one."""

    given: HeadModel  # before it was fitted to the electrodes
    given_as: str | None  # the name of its file, or its kind if it is MNE's
    discretization: Discretization
    channels: Channels
    sensors: Mapping[str, SensorSet]  # by kind, in the order of the rows
    options: Options
    warnings: Sequence[str]
    recording: tuple[InfoLike, TransLike]  # as they were given
    known: Correction | None = None  # of a head that may have the same brain

    @property
    def model(self) -> HeadModel:
        """The head that is solved."""
        head = self.discretization.head
        return self.given if head is head_of(self.given) else as_model(head)

    @property
    def names(self) -> list[str]:
        """The channels, in the order of the rows."""
        return [name for kind in self.sensors for name in self.channels.names[kind]]

    @property
    def rotation(self) -> Floats:
        """From head coordinates to the model's, (3, 3)."""
        return self.channels.to_model[:3, :3]

    @property
    def threads(self) -> int:
        """The number of threads that the caller asked for."""
        return count_threads(self.options.n_jobs)

    def system(self) -> System:
        """Return a new linear system, so that no matrix outlives its use."""
        return System(self.discretization, self.options.solver, self.options.n_jobs)

    def place(self, src: SourcesLike, mindist: float) -> PlacedSources:
        """Place source spaces in the head."""
        frames = self.channels.info["mri_head_t"], self.channels.to_model
        return place_source_spaces(self.discretization, src, *frames, mindist)

    def solve(self, dipoles: LocatedPoints | None = None) -> Solved:
        """Solve the channels and then the cortex, for any sources or only for these."""
        with thread_budget(self.threads):
            matrix = self.system().transfer([*self.sensors.values()], dipoles=dipoles)
            release_memory()
            matrix = matrix.corrected(self.known)
        info, to_model = self.channels.info, self.channels.to_model
        return Solved(matrix, info, tuple(self.names), to_model, self.record())

    def forward(self, sources: PlacedSources) -> mne.Forward:
        """Return the Forward of sources that have been placed, by the cheaper way."""
        system, sensors, places = (
            self.system(),
            [*self.sensors.values()],
            sources.places,
        )
        if not are_few(system, sensors, len(places.cells)):
            return self.solve(places).forward(sources, self.threads)
        with thread_budget(self.threads):
            gain = solve_dipoles(system, sensors, places, self.rotation)
        return self.as_forward(gain, sources.src, self.record(reciprocity=False))

    def as_forward(
        self, gain: Floats, src: mne.SourceSpaces, record: Record
    ) -> mne.Forward:
        """Return the Forward of its channels that holds this matrix."""
        info = self.channels.info
        return as_forward(gain, self.names, info, src, self.threads, record)

    def record(self, reciprocity: bool = True) -> Record:
        """Return the provenance of its Forwards."""
        rtols = self.system().rtols([*self.sensors.values()])
        record = solve_record(
            self.discretization,
            solver=self.options.solver,
            rtol=dict(zip(self.sensors, rtols, strict=True)) if reciprocity else {},
            reciprocity=reciprocity,
            electrodes=as_groups(self.options.electrodes),
            ignore_ref=self.options.ignore_ref,
        )
        record["head"]["given_as"] = self.given_as
        record["coregistration"] = alignment_record(
            self.channels.alignment, self.channels.electrodes, head_of(self.given)
        )
        return with_warnings(record, self.warnings)

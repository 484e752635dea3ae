"""One forward job, set up once and solved for several heads."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import use_log_level

from .._runtime.arrays import Floats
from .._runtime.inputs import BemLike, InfoLike, SourcesLike, TransLike
from .._runtime.threads import count_threads
from ..builders.unfitted.remeshing import with_needed_walls
from ..core.cortex.correction import Correction, solve_correction
from ..core.discretization import Discretization
from ..core.electrodes.implanted import contacts_in
from ..core.system import System
from ..forward import pipeline
from ..forward.solved import as_forward
from ..forward.sources import PlacedSources, check_mindist, place_source_spaces
from ..head.contrast import Spans
from ..head.head import Head, head_of
from ..head.model import HeadModel, as_model
from ..sensors.contacts import Contacts
from ..sensors.derived import Derived
from ..sensors.sensor_set import SensorSet
from ..spaces.surface import LocatedPoints
from .scaling import scaled_head

METHOD = ("source_model", "method", "order")  # the options that decide the error


@dataclass(frozen=True, eq=False)
class ForwardJob:
    """A checked head with its channels and the options for solving it."""

    setup: pipeline.Setup
    options: pipeline.Options
    recording: tuple[InfoLike, TransLike]  # as they were given
    known: Correction | None = None  # of a head that may have the same brain

    @property
    def discretization(self) -> Discretization:
        """The head and its discretisation."""
        return self.setup.discretization

    @property
    def sensors(self) -> dict[str, SensorSet]:
        """By kind, in the order of the rows."""
        return self.setup.channels.sensors

    @property
    def threads(self) -> int:
        """The number that the caller asked for."""
        return count_threads(self.options.n_jobs)

    def system(self) -> System:
        """Return a new linear system, so that no matrix outlives its use."""
        return pipeline.system_of(self.discretization, self.options)

    @property
    def rotation(self) -> Floats:
        """From head coordinates to the model's, (3, 3)."""
        return self.setup.to_model[:3, :3]

    @property
    def names(self) -> list[str]:
        """The channels, in the order of the rows."""
        return [name for k in self.sensors for name in self.setup.channels.names[k]]

    def with_sensors(self, sensors: Mapping[str, SensorSet]) -> "ForwardJob":
        """Return the job with some of its kinds of sensor, or stand-ins for them."""
        channels = self.setup.channels._replace(sensors=dict(sensors))
        return replace(self, setup=self.setup._replace(channels=channels))

    def only(self, kinds: Collection[str]) -> "ForwardJob":
        """Return the job for these kinds of sensor."""
        return self.with_sensors({k: s for k, s in self.sensors.items() if k in kinds})

    def with_discretization(self, discretization: Discretization) -> "ForwardJob":
        """Return the job for another head that has the same outline."""
        if discretization.electrodes is not self.discretization.electrodes:
            discretization = replace(
                discretization, electrodes=self.discretization.electrodes
            )
        sensors = {
            k: _in_head(group, discretization) for k, group in self.sensors.items()
        }
        setup = self.setup._replace(
            model=as_model(discretization.head), discretization=discretization
        )
        return replace(self, setup=setup).with_sensors(sensors)

    def by_default(self, head: Head) -> "ForwardJob":
        """Return the job for any head, with the default method."""
        usual = pipeline.Options()._asdict()
        options = self.options._replace(**{name: usual[name] for name in METHOD})
        quiet = options._replace(on_inside="ignore")
        # The sensors were checked against the head that was given.
        with use_log_level("error"):
            setup = pipeline.set_up(*self.recording, as_model(head), quiet)
        return replace(self, setup=setup, options=options)

    def spanning(self, spans: Spans) -> "ForwardJob":
        """Return the job on a mesh that holds for these factors on conductivities."""
        given = head_of(self.setup.given)
        if (head := with_needed_walls(given, given, spans)) is given:
            return self
        quiet = self.options._replace(on_inside="ignore")
        with use_log_level("error"):
            setup = pipeline.set_up(*self.recording, as_model(head), quiet)
        return replace(self, setup=setup)

    def scaled(self, factors: Mapping[str, float]) -> "ForwardJob":
        """Return the job with tissues' conductivities multiplied, on the same mesh."""
        head = scaled_head(self.discretization.head, factors, keep_sources=True)
        return self.with_discretization(replace(self.discretization, head=head))

    def corrected(self) -> "ForwardJob":
        """Return the job with its cortex's correction, for the jobs that follow it."""
        own = self.discretization
        return replace(self, known=solve_correction(own.head, own.space, self.known))

    def light(self) -> "ForwardJob":
        """Return the job without what its discretisation has computed and kept."""
        return replace(
            self, setup=self.setup._replace(discretization=replace(self.discretization))
        )

    def place(self, src: SourcesLike, mindist: float) -> PlacedSources:
        """Place source spaces as `make_forward_solution` does."""
        to_head = self.setup.channels.info["mri_head_t"]
        return place_source_spaces(
            self.discretization, src, to_head, self.setup.to_model, mindist
        )

    def gains(
        self, places: LocatedPoints, rtol_factor: float = 1.0
    ) -> dict[str, Floats]:
        """Solve, and return each kind's lead field, (n_points, 3, n_channels).

        ``rtol_factor`` multiplies the tolerance for electrodes. Coils see mostly
        the primary current, so the solver's error counts far less for them.
        """
        sensors, system = list(self.sensors.values()), self.system()
        rtols = [
            rtol if group.magnetic else rtol_factor * rtol
            for group, rtol in zip(sensors, system.rtols(sensors), strict=True)
        ]
        system.check_memory(sensors)
        matrix = system.transfer(sensors, rtols)
        del system
        matrix = matrix.corrected(self.known)
        return self.split(matrix.lead_field(places, self.rotation, self.threads))

    def split(self, gain: Floats) -> dict[str, Floats]:
        """Return a Forward's matrix by kind, (n_points, 3, n_channels)."""
        ends = np.cumsum([len(group) for group in self.sensors.values()])
        parts = np.split(gain.T.reshape(-1, 3, ends[-1]), ends[:-1], axis=2)
        return dict(zip(self.sensors, parts, strict=True))

    def forward(self, gain: Floats, src: mne.SourceSpaces, tissue: str) -> mne.Forward:
        """Return a Forward that holds a derivative by this tissue's conductivity."""
        record = {**pipeline.record_of(self.setup, self.options), "derivative": tissue}
        info, threads = self.setup.channels.info, self.threads
        return as_forward(gain, self.names, info, src.copy(), threads, record)


def _in_head(group: SensorSet, discretization: Discretization) -> SensorSet:
    """Return sensors with their contacts' images found anew."""
    if isinstance(group, Derived):
        return replace(
            group, parts=tuple(_in_head(p, discretization) for p in group.parts)
        )
    if isinstance(group, Contacts):
        return contacts_in(discretization, group.positions)[0]
    return group


def same_places(discretization: Discretization, points: Floats) -> LocatedPoints:
    """Find in another mesh points that have been placed, and so must not move again."""
    places = discretization.sources.cells.locate(points)
    if (lost := places.cells < 0).any():
        places.put(lost, discretization.sources.place(points[lost])[0])
    return places


def make_forward_job(
    info: InfoLike,
    trans: TransLike,
    model: HeadModel | BemLike,
    options: Mapping[str, Any],
    mindist: float = 0.0,
) -> ForwardJob:
    """Check the arguments of `make_forward_solution`, and mesh the head."""
    chosen = pipeline.named_options(options)
    info = info.copy() if isinstance(info, mne.Info) else info
    check_mindist(mindist)
    return ForwardJob(
        pipeline.set_up(info, trans, model, chosen), chosen, (info, trans)
    )

"""What a study's user chose."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mne.channels import DigMontage


@dataclass(frozen=True, eq=False)
class Settings:
    """The choices that hold for every recording. Paths are absolute, for workers."""

    root: Path  # of the BIDS data set
    out: Path
    subjects_dir: Path | None
    t1: bool  # whether a person without a FreeSurfer subject gets one from the T1
    template: str  # a FreeSurfer subject's name, or its folder
    cap: (
        DigMontage | list[str] | None
    )  # for recordings whose electrodes have no positions
    trans: str | None  # a file's name, with BIDS's entities in braces
    spacing: str | None  # of sources on the cortex
    grid: float | None  # mm, for sources on a grid
    mindist: float | None  # mm
    head: Mapping[str, Any]  # for make_subject_model
    solve: Mapping[str, Any]  # for make_transfers
    report: bool

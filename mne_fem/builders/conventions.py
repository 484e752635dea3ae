"""The numbers, names and conductivities that other programs give to tissues."""

import re
from typing import TypeAlias

from ..head.tissue import Tissue, standard_tissues

Table: TypeAlias = dict[int, Tissue | None]  # None is air

# The five tissues of FieldTrip's finite element tutorial, in its order and SPM's.
_FIVE: Table = dict(
    enumerate(standard_tissues("grey", "white", "csf", "skull", "scalp"), 1)
)
(_BRAIN,) = standard_tissues("brain")
_SIMNIBS: Table = {
    1: Tissue("white", 0.126),
    2: Tissue("grey", 0.275, sources=True),
    3: Tissue("csf", 1.654),
    4: Tissue("skull", 0.01),
    5: Tissue("scalp", 0.465),
    6: Tissue("eyes", 0.5),
    7: Tissue("compact_bone", 0.008),
    8: Tissue("spongy_bone", 0.025),
    9: Tissue("blood", 0.6),
    10: Tissue("muscle", 0.16),
    11: Tissue("cartilage", 0.88),
    12: Tissue("fat", 0.078),
}
# By SimNIBS's label, the structures in charm's labeling.nii.gz, grouped as charm does
# for its mesh. Where charm's versions differ, the pallidum is grey matter, and the
# choroid plexus and the third ventricle are CSF. Fat, 525, is new in atlas 1.1.
_STRUCTURES = {
    1: (2, 7, 16, 28, 29, 41, 46, 60, 77, 85, 512, 530),
    2: (3, 8, 10, 11, 12, 13, 17, 18, 26, 42, 47, 49, 50, 51, 52, 53, 54, 58, 80),
    3: (4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72, 520),
    5: (507, 509, 511, 525),
    6: (506,),
    7: (515,),
    8: (516,),
    9: (502, 514),
    10: (508,),
}
_CHARM: Table = {501: None, 517: None} | {
    label: _SIMNIBS[group] for group, labels in _STRUCTURES.items() for label in labels
}
_BRAINSTORM: Table = {
    1: _FIVE[2],
    2: _FIVE[1],
    3: _FIVE[3],
    4: Tissue("skull", 0.008),
    5: _FIVE[5],
    6: _SIMNIBS[6],  # its import of a SimNIBS 3 mesh keeps the eyes
}
# Of a preset's tables, the first that has all of the labels is used.
PRESETS: dict[str, list[Table]] = {
    "simnibs": [_SIMNIBS],
    "charm": [_CHARM],
    "spm": [{**_FIVE, 6: None}],
    "fieldtrip": [{1: _FIVE[5], 2: _FIVE[4], 3: _BRAIN}, _FIVE],
    "brainstorm": [
        {1: _BRAIN, 2: _BRAINSTORM[4], 3: _FIVE[5]},
        {1: _BRAIN, 2: _FIVE[3], 3: _BRAINSTORM[4], 4: _FIVE[5]},
        _BRAINSTORM,
    ],
}
# Other names of the presets' tissues, without case, spaces or marks. A compartment may
# be called after the surface around it.
_SYNONYMS = {
    "grey": ("gray", "gm", "graymatter", "greymatter", "cortex"),
    "white": ("wm", "whitematter"),
    "csf": ("cerebrospinalfluid",),
    "brain": ("innerskull",),
    "skull": ("bone", "outerskull"),
    "scalp": ("skin", "head", "outerskin", "softtissue"),
    "compact_bone": ("compact", "compacta", "skullcompacta", "bonecompact"),
    "spongy_bone": ("spongy", "spongiosa", "skullspongiosa", "bonespongy"),
    "eyes": ("eye", "eyeballs"),
}
_AIR = ("air", "background")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def is_air(name: str) -> bool:
    """Tell whether a file's name for a label stands for no tissue."""
    return _plain(name) in _AIR


def tissue_named(name: str, preset: str) -> Tissue | None:
    """Return the preset's tissue of this name, or else SimNIBS's, or else None."""
    tables: list[Table] = [*PRESETS[preset], _SIMNIBS, {0: _BRAIN}]
    for table in tables:
        for tissue in filter(None, table.values()):
            if _plain(name) in (_plain(tissue.name), *_SYNONYMS.get(tissue.name, ())):
                return tissue
    return None

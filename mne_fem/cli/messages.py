"""The library's errors and warnings, as the command line gives them."""

import sys

# The library's remedies, as they are spelled on the command line.
_SPELLINGS = {
    "overwrite=True": "--overwrite",
    "repair=True": "--repair",
    "subject= ": "--subject ",
    "subject=.": "--subject.",
    "ignore_ref=True": "--ignore-ref",
    'on_inside="ignore"': "--on-inside ignore",
    "montage=": "--montage",
    "give trans": "give --trans",
    "Give trans": "Give --trans",
    "Leave out trans": "Leave out --trans",
    'trans="fsaverage"': "--trans fsaverage",
    "or let mne_fem.coregister(info, model) find it": "or leave it out for a fit",
    "head_circumference=": "--head-circumference",
    "head_circumference": "HeadCircumference",
    "give as subject a template": "give as --template one",
    "Set a montage, or drop": "Give --montage a cap's name or a file, or drop",
    "subjects_dir=": "--subjects-dir",
    'skull="t1"': "--skull t1",
    "as skull.": "as --skull.",
    "See mne_fem.check_anatomy.": "See `mne-fem check`.",
    "segment_head's labels": "the labels from `mne-fem segment`",
    'elements="hexahedra"': "--elements hexahedra",
    "cortex=True": "--cortex",
    "cortex=False": "--no-cortex",
    "aseg= with another file, or aseg=False": "--no-aseg",
    "aseg=True": "--aseg",
    "t1=": "--t1",
    "info=": "--meas",
    "eeg=False": "--megonly",
    "meg=False": "--eegonly",
}


def respell(text: str) -> str:
    """Name flags in place of Python's arguments."""
    for python, shell in _SPELLINGS.items():
        text = text.replace(python, shell)
    return text


def say(kind: str, message: object) -> None:
    """Print an error or a warning."""
    text = respell(str(message) or type(message).__name__)
    print(f"mne-fem: {kind}: {text}", file=sys.stderr)

"""A sentence for each call that makes or edits a head."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Arguments = Mapping[str, Any]
_BUILT = "The head model was built from"


def joined(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _files(value: Any) -> str:
    """Name in brackets the files among an argument, which may also be objects."""
    items = value if isinstance(value, list) else [value]
    names = [item for item in items if isinstance(item, str) and item[:1] != "<"]
    return f" ({joined(names)})" if names else ""


def _names(value: Any) -> str:
    return joined(value) if isinstance(value, list) else str(value)


def _repaired(given: Arguments) -> str:
    return ", which were repaired where faulty" if given.get("repair") else ""


def _subject(given: Arguments, head: Arguments) -> str:
    skull, source = head.get("skull", given.get("skull")), head.get("made_from")
    if source == "info":
        return _template(
            {"subject": head["made_with"]}, {"fit": "fitted to the person", **head}
        )
    if skull in (None, "bem"):
        outer = "its BEM surfaces" + _repaired(given)
    elif skull == "t1":
        outer = "a segmentation of scalp and skull that mne-fem made from its T1 image"
    else:
        outer = "a segmentation of its scalp and skull" + _files(given.get("skull"))
    cortex, aseg = (head.get(key, given.get(key)) for key in ("cortex", "aseg"))
    inner = ["its white and pial surfaces"] if cortex else []
    inner += ["its aseg segmentation" + _files(given.get("aseg"))] if aseg else []
    brain = f" The brain's tissues came from {joined(inner)}." if inner else ""
    subject = f"{'subject' if source else 'FreeSurfer subject'} {given['subject']}"
    if source == "t1":
        brain += " Its brain was labelled by mne-fem, from the same image."
    if source:
        brain += (
            f" Its cortical surfaces were those of the template {head['made_with']}, "
            "warped to that image."
        )
    return f"The head model of {subject} was built from {outer}.{brain}"


def _template(given: Arguments, head: Arguments) -> str:
    subject = given.get("subject", "fsaverage")
    fit = head.get("fit", "fitted to the measured positions")
    return (
        f"No individual MRI was used: the head model was the template {subject}, {fit}."
    )


def _spheres(given: Arguments, _: Arguments) -> str:
    radii = given["radii"] if isinstance(given["radii"], list) else [given["radii"]]
    sizes = joined([f"{1e3 * radius:g}" for radius in radii])
    if len(radii) == 1:
        return f"The head model was a sphere with a radius of {sizes} mm."
    return f"The head model was a set of concentric spheres with radii of {sizes} mm."


def _dti(given: Arguments, _: Arguments) -> str:
    return (
        f"The anisotropy of {_names(given.get('tissue', 'white'))} tissue was taken "
        f"from diffusion tensors{_files(given['image'])}, scaled to keep the geometric "
        "mean of the conductivity (volume-normalised mapping)."
    )


def _region(given: Arguments, _: Arguments) -> str:
    tissue, within = given["tissue"], given.get("within")
    name = tissue["name"] if isinstance(tissue, dict) else tissue
    where = f" within the {_names(within)}" if within else ""
    return (
        f"A region{_files(given['region'])}{where} was assigned to the tissue {name}."
    )


def _of_file(name: str) -> str:
    kind = "the surfaces of a BEM" if ".fif" in name.lower() else "a saved model"
    return f"{_BUILT} {kind} ({name})."


# By the function's name. Each takes the call's arguments and the head's record.
ROUTES: dict[str, Callable[[Arguments, Arguments], str]] = {
    "make_subject_model": _subject,
    "make_template_model": _template,
    "make_sphere_model": _spheres,
    "make_surface_model": lambda given, _: (
        f"{_BUILT} closed surfaces{_files(given['surfaces'])}{_repaired(given)}."
    ),
    "make_volume_model": lambda given, _: (
        f"{_BUILT} a voxel segmentation{_files(given['image'])}."
    ),
    "make_mesh_model": lambda given, _: (
        f"{_BUILT} a volume mesh{_files(given['mesh'])}."
    ),
    "read_simnibs": lambda given, _: (
        f"{_BUILT} SimNIBS's {'segmentation' if given.get('voxels') else 'mesh'}"
        f"{_files(given['folder'])}."
    ),
    "as_head_model": lambda given, _: _of_file(given["bem"]),
    "with_conductivity": lambda *_: "",  # the values are listed as they ended up
    "with_dti": _dti,
    "with_region": _region,
    "refined": lambda given, _: (
        f"The mesh was refined to about {given['factor']:g} times as many unknowns."
    ),
}
_OF_MNE = {"sphere": "MNE's sphere model", "BEM": "the surfaces of a BEM"}


def route(head: Arguments) -> list[str]:
    """Return the sentences that say where a head came from."""
    steps, source = head["steps"], head.get("given_as")
    sentences = [
        ROUTES[step["function"]](step["arguments"], head)
        if step["function"] in ROUTES
        else f"The head model went through {step['function']}."
        for step in steps
    ]
    if source in _OF_MNE:
        return [f"{_BUILT} {_OF_MNE[source]}."]
    if steps and steps[0]["function"].startswith(("make_", "read_", "as_")):
        return sentences
    if source is not None:
        return [_of_file(source), *sentences]
    return ["How the head model was built was not recorded.", *sentences]

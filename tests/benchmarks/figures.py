"""Run every benchmark that the manual and the README quote, one after the other.

Each one's tables go to a file of their own, under the machine and a digest of the code.
A run that was cut short goes on where it stopped, unless either of those has changed.
"""

import argparse
import compileall
import hashlib
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
# Scripts and their flags. The references come before the parts that read them.
COMMANDS = """
shell_reference
stopping
speed
surfaces
linear_elements --drechsler
dg --fluxes
detailed_speed
waits
segmentation
anatomy
anatomy --speed
template
template --cortex
study
coregistration
random_shells
constants
dg --coarse
dg --leaks
source_models --eeg
source_models --meg
source_models --auto
dipole_fit
conductivities --family-error --family-time
conductivities --clean --calibration-time
error_estimates --cost
electrodes --patient
electrodes --sizes
implanted --spheres
folded_reference lh
error_estimates --honesty
error_estimates --advice
folded_reference rh
detailed --folded
detailed --steps
detailed --sphere
detailed --shells
detailed --given-surfaces
detailed --convergence
conductivities --coverage
dg_penalty
dg --medium
dg --fine
voxels --sample
voxels --thin-layers
voxels --wolters
linear_elements --lew
linear_elements --solvers
electrodes --auto-sphere
interrupt standard ernie
folded_peer
speed --openmeeg
""".strip().splitlines()


def stamp():
    """Describe the machine and the package's code."""
    digest = hashlib.sha256()
    for path in sorted((ROOT / "mne_fem").rglob("*.py")):
        digest.update(path.read_bytes())
    info = Path("/proc/cpuinfo")
    lines = info.read_text("utf-8").splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB, code {digest.hexdigest()[:12]}"
    )


def run(command, folder, heading):
    """Run one benchmark unless its tables are there, and tell whether it succeeded."""
    path = folder / f"{'-'.join(word.strip('-') for word in command.split())}.txt"
    if path.exists() and path.read_text("utf-8").startswith(heading):
        return True
    script, *flags = command.split()
    start = time.perf_counter()
    arguments = [sys.executable, "-m", f"tests.benchmarks.{script}", *flags]
    done = subprocess.run(arguments, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    ending = "failed" if done.returncode else "done"
    print(
        f"{command}: {ending} in {time.perf_counter() - start:.0f} s\n{done.stdout}",
        flush=True,
    )
    if not done.returncode:
        path.write_text(f"{heading}\n\n{done.stdout}", "utf-8")
    return not done.returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only commands with one of these")
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "figures")
    options = parser.parse_args()
    chosen = [c for c in COMMANDS if any(w in c for w in options.words or [""])]
    if not chosen:
        parser.error("no benchmark's command has any of those words")
    options.out.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ROOT / "mne_fem", quiet=1)  # as an install does
    heading = stamp()
    # Some parts keep their results beside the references, so other code starts afresh.
    references = options.out.resolve() / f"references-{heading.split()[-1]}"
    os.environ["MNE_FEM_REFERENCES"] = str(references)
    os.environ.setdefault("MNE_FEM_HEMISPHERES", "rh")
    failed = [command for command in chosen if not run(command, options.out, heading)]
    sys.exit(f"These failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()

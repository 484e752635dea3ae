"""The vector kernels on processors other than this one.

A process of its own compiles every kernel of a forward solution for a processor with
no optional instructions, and runs them. Their code is then compiled for ARM too.
"""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import mne_fem
from mne_fem.validation import layouts


def lead_fields():
    """Return EEG and MEG lead fields that between them use the vector kernels."""
    model = mne_fem.make_sphere_model([0.08, 0.09], [0.3, 0.1], resolution=30)
    coils = layouts.vector_magnetometers(0.12 * layouts.spiral(3))
    info = layouts.sensor_info(0.09 * layouts.spiral(9), *coils)
    gains = [
        mne_fem.make_transfer(info, None, model, source_model=name).gain(
            [[0.01, 0.02, 0.04], [-0.05, 0, 0.02]]
        )
        for name in ("multipole", "localized_subtraction")
    ]
    return np.reshape(gains, (4, -1))  # MEG and EEG for each


def save_kernels(folder):
    for name, module in list(sys.modules.items()):
        for key, kernel in vars(module).items() if name.startswith("mne_fem") else ():
            if isinstance(kernel, Dispatcher) and kernel.__module__ == name:
                for i, code in enumerate(kernel.inspect_llvm().values()):
                    inlined = kernel.targetoptions.get("forceinline")
                    if re.search(r"<(16|32) x (float|double)>", code) and not inlined:
                        (folder / f"{name}.{key}.{i}.ll").write_text(code, "utf-8")


@pytest.fixture(scope="module")
def generic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generic")
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    # On one thread the process compiles all itself, and so has the kernels' code.
    env |= {"NUMBA_CACHE_DIR": str(folder / "cache"), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.runtime.test_processors", str(folder)]
    root = Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | env, check=True)
    return folder


def assembly(generic, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, opt=1)
    found = {}
    for path in generic.glob("*.ll"):
        module = llvm.parse_assembly(path.read_text("utf-8"))
        module.triple, module.data_layout = triple, str(machine.target_data)
        found[path.stem] = machine.emit_assembly(module)
    return found


def test_the_generic_kernels_give_the_same_lead_fields(generic):
    ours, theirs = lead_fields(), np.load(generic / "gains.npy")
    errors = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(ours, axis=1)
    assert errors.max() < 1e-4


def test_the_kernels_compile_to_vector_code_for_apple_silicon(generic):
    codes = assembly(generic, "arm64-apple-darwin", "apple-m1")
    modules = {name.rsplit(".", 2)[0].removeprefix("mne_fem.") for name in codes}
    assert {"solvers.blocks", "solvers.sweeps", "sensors.coils"} <= modules
    assert any(module.startswith("source_models.singular") for module in modules)
    for name, code in codes.items():
        assert re.search(r"\bf(mla|mls|mul|add|sub)\.(4s|2d)\b", code), name


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="not x86")
def test_the_generic_kernels_asked_for_no_instruction_of_this_processor(generic):
    for path in generic.glob("*.ll"):
        assert not re.search(r"llvm\.x86\.|\+avx", path.read_text("utf-8")), path.stem


if __name__ == "__main__":
    np.save(Path(sys.argv[1]) / "gains.npy", lead_fields())
    save_kernels(Path(sys.argv[1]))

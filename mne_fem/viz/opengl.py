"""Whether VTK can draw here. Where it cannot, trying kills the process."""

import subprocess
import sys
from functools import cache
from typing import Literal

_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow

window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
print(window.GetClassName())
"""
_SCREENLESS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")


@cache
def find_opengl() -> Literal["screen", "off screen"] | None:
    """Draw nothing in another process, and tell where that worked."""
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=120,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    screenless = any(name.encode() in trial.stdout for name in _SCREENLESS)
    return "off screen" if screenless else "screen"

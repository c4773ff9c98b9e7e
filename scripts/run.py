"""Sets up a checkout and runs it, with nothing but Python, in any shell.

python scripts/run.py start [FILE]     install into .venv and open the plugin
python scripts/run.py test [OPTIONS]   install what the tests need and run them
python scripts/run.py install EXTRAS   only install, for example test,lint
"""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
VENV = TOP / ".venv"
OLDEST_PYTHON = (3, 11)

LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libGLX_mesa.so.0": "libglx-mesa0",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
}
"""What Qt and OpenGL load on Linux, and the Debian or Ubuntu package of each."""


def program(name: str, environment: Path = VENV) -> Path:
    return (
        environment / "Scripts" / f"{name}.exe" if os.name == "nt" else environment / "bin" / name
    )


def missing_packages(needs_display: bool) -> list[str]:
    search = os.pathsep.join([os.environ.get("PATH", ""), "/sbin", "/usr/sbin"])
    if not (ldconfig := shutil.which("ldconfig", path=search)):
        return []
    known = subprocess.run([ldconfig, "-p"], capture_output=True, text=True).stdout
    missing = [package for library, package in LIBRARIES.items() if f"{library} " not in known]
    if not any(path.is_file() for path in Path("/usr/share/fonts").rglob("*")):
        missing.append("fonts-dejavu-core")
    has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if needs_display and not (has_display or shutil.which("Xvfb")):
        missing.append("xvfb")
    return missing


def need_system(needs_display: bool = False) -> None:
    """On Linux as root, install any missing library; otherwise name its package."""
    if sys.platform != "linux" or not (missing := missing_packages(needs_display)):
        return
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        sys.exit(
            f"Libraries are missing. On Debian or Ubuntu: sudo apt-get install {' '.join(missing)}"
        )
    print("Installing", *missing, flush=True)
    quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    for command in (["update", "-qq"], ["install", "-y", "-qq", *missing]):
        subprocess.run(["apt-get", *command], env=quiet, stdout=subprocess.DEVNULL, check=True)


def need_python(extras: str) -> None:
    """Install the checkout with these extras into .venv, unless that is up to date."""
    pip = [program("python"), "-m", "pip", "install", "--disable-pip-version-check"]
    if not program("uv").exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        subprocess.run([*pip, "--quiet", "uv"], check=True)
    stamp, project = VENV / f"installed-{extras}", (TOP / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    # uv is many times faster, but does not read pip's settings, such as a company's mirror.
    uv = [program("uv"), "pip", "install", "--quiet", "--python", VENV, "--compile-bytecode"]
    if subprocess.run([*uv, "-e", f".[{extras}]"], cwd=TOP).returncode:
        subprocess.run([*pip, "-e", f".[{extras}]"], cwd=TOP, check=True)
    stamp.write_bytes(project)


def main(arguments: list[str]) -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("napari-tv needs Python 3.11 or newer. Run this with one, or name it in PYTHON.")
    action, *rest = arguments or [""]
    if action not in ("start", "test", "install") or (action == "install" and len(rest) != 1):
        sys.exit(__doc__)
    need_system(needs_display=action == "test")
    if action == "install":
        need_python(rest[0])
        return 0
    if action == "start":
        need_python("gui")
        return subprocess.run([program("napari-tv"), *rest]).returncode
    need_python("test")
    pytest = ["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
    return subprocess.run([program("python"), *pytest, *rest], cwd=TOP).returncode


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)

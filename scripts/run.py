"""Sets up a checkout and runs it, with nothing but Python, in any shell.

python scripts/run.py start [FILE]     install into .venv and open the plugin
python scripts/run.py test [OPTIONS]   install what the tests need and run them
python scripts/run.py lint             check the style, the types, the imports and the manifest
python scripts/run.py docs             build the manual's site in build/site
python scripts/run.py install EXTRAS   only install, for example test,lint
python scripts/run.py system           only install Linux's libraries, which needs root
"""

import inspect
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
VENV = TOP / ".venv"
SITE = TOP / "build" / "site"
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
    """Install the checkout with these extras into .venv, unless that is up to date.

    Each extra has a stamp: a copy of the pyproject.toml that it was installed from.
    """
    pip = [program("python"), "-m", "pip", "install", "--disable-pip-version-check"]
    if not program("uv").exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        subprocess.run([*pip, "--quiet", "uv"], check=True)
    stamps = [VENV / f"installed-{extra}" for extra in extras.split(",")]
    project = (TOP / "pyproject.toml").read_bytes()
    if all(stamp.exists() and stamp.read_bytes() == project for stamp in stamps):
        return
    # uv is many times faster, but does not read pip's settings, such as a company's mirror.
    uv = [program("uv"), "pip", "install", "--quiet", "--python", VENV, "--compile-bytecode"]
    if subprocess.run([*uv, "-e", f".[{extras}]"], cwd=TOP).returncode:
        subprocess.run([*pip, "-e", f".[{extras}]"], cwd=TOP, check=True)
    for stamp in stamps:
        stamp.write_bytes(project)


def call(name: str, *arguments: object) -> int:
    """Run a program of .venv at the top of the checkout, and return its exit status."""
    return subprocess.run([program(name), *arguments], cwd=TOP).returncode


def start(*arguments: str) -> int:
    need_system()
    need_python("gui")
    return subprocess.run([program("napari-tv"), *arguments]).returncode


def test(*options: str) -> int:
    need_system(needs_display=True)
    need_python("test")
    parallel = ["-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
    return call("python", "-m", "pytest", *parallel, *options)


def lint() -> int:
    """Run every check, also after one has failed."""
    need_system()
    need_python("gui,lint")  # To validate the manifest imports the widgets.
    commands = ["ruff check .", "ruff format --check .", "mypy", "lint-imports"]
    statuses = [call(*command.split()) for command in commands]
    # npe2 exits with 0 whatever it finds, so its output is read.
    validate = [program("npe2"), "validate", "--imports", "src/napari_tv/napari.yaml"]
    utf8 = os.environ | {"PYTHONUTF8": "1"}
    verdict = subprocess.run(validate, cwd=TOP, env=utf8, stdout=subprocess.PIPE).stdout
    sys.stdout.buffer.write(verdict)
    return int(any(statuses) or b" valid!" not in verdict)


def docs() -> int:
    """Build from nothing, since Sphinx does not repeat the warnings of an unchanged page."""
    need_python("docs")
    for folder in (SITE, TOP / "docs" / "generated"):
        shutil.rmtree(folder, ignore_errors=True)
    status = call("sphinx-build", "--quiet", "--fail-on-warning", "--conf-dir", "docs", ".", SITE)
    if status == 0:
        print(f"The manual is at {SITE / 'index.html'}")
    return status


def install(extras: str) -> int:
    need_system()
    need_python(extras)
    return 0


def system() -> int:
    need_system(needs_display=True)
    return 0


def main(arguments: list[str]) -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("napari-tv needs Python 3.11 or newer. Run this with one, or name it in PYTHON.")
    actions = {action.__name__: action for action in (start, test, lint, docs, install, system)}
    name, *rest = arguments or [""]
    try:
        inspect.signature(actions[name]).bind(*rest)
    except (KeyError, TypeError):
        sys.exit(__doc__)
    return actions[name](*rest)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)

"""Checks that napari-tv installs anywhere. Run it with the Python of .venv, extras test,lint.

package   a wheel, and an install from git, work outside the checkout with their manifest
wheels    every requirement has a wheel wherever napari's have
lowest    the tests of files, kernels and the interface pass on the oldest versions that we allow
"""

import itertools
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from run import TOP, program

PYTHONS = ("3.11", "3.12", "3.13", "3.14")
SYSTEMS = (
    "x86_64-pc-windows-msvc",
    "aarch64-apple-darwin",
    "x86_64-apple-darwin",
    "x86_64-manylinux_2_28",
)
QUICK_TESTS = (
    "tests/io/formats tests/io/test_stored.py tests/io/test_batch.py tests/core/kernels "
    "tests/released/test_interface.py "
    "--deselect tests/released/test_interface.py::test_the_manifests_commands_can_be_imported"
)
SMOKE_TEST = """
import importlib.metadata, npe2, numpy, napari_tv as tv
manifest = npe2.PluginManifest.from_distribution("napari-tv")
installed = importlib.metadata.distribution("napari-tv").locate_file("")
places = tv.__file__, installed, manifest._source_file
assert all("elsewhere" in str(place) for place in places), places
assert manifest.contributions.widgets
assert tv.restore(numpy.eye(9, dtype="f4"), tv.ROF(0.1)).converged
"""


def python(*arguments: object, **options: object) -> None:
    subprocess.run([sys.executable, *arguments], check=True, **options)


def package(scratch: Path) -> None:
    python("-m", "build", "--quiet", "--installer", "uv", "--outdir", scratch / "dist", TOP)
    (wheel,) = scratch.glob("dist/*-py3-none-any.whl")
    for number, source in enumerate((wheel, f"git+{TOP.as_uri()}")):
        site = scratch / f"elsewhere-{number}"
        python("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, source)
        python("-c", SMOKE_TEST, cwd=scratch, env=os.environ | {"PYTHONPATH": str(site)})
        print(f"{source} works")


def lacks_wheels(requirements: list[str], version: str, system: str) -> str:
    """Why these cannot be installed from wheels alone; or an empty string."""
    command = [program("uv"), "pip", "compile", "-", "--quiet", "--only-binary", ":all:"]
    command += ["--python-version", version, "--python-platform", system]
    recent_macos = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(
        command, input="\n".join(requirements), env=recent_macos, capture_output=True, text=True
    )
    return done.stderr if done.returncode else ""


def wheels(_: Path) -> None:
    ours = tomllib.loads((TOP / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    napari = [requirement for requirement in ours if requirement.startswith("napari")]

    def verdict(place: tuple[str, str]) -> str:
        if not (reason := lacks_wheels(ours, *place)):
            return "all have wheels"
        return "napari itself has none" if lacks_wheels(napari, *place) else f"MISSING\n{reason}"

    places = list(itertools.product(PYTHONS, SYSTEMS))
    with ThreadPoolExecutor(4) as pool:
        verdicts = list(pool.map(verdict, places))
    for (version, system), text in zip(places, verdicts, strict=True):
        print(f"Python {version} on {system}: {text}")
    if any(text.startswith("MISSING") for text in verdicts) or "all have wheels" not in verdicts:
        sys.exit("Some requirements have no wheels.")


def lowest(scratch: Path) -> None:
    uv, own = program("uv"), program("python", scratch / "venv")
    subprocess.run(
        [uv, "venv", "--quiet", "--python", sys.executable, scratch / "venv"], check=True
    )
    install = [uv, "pip", "install", "--quiet", "--python", own]
    subprocess.run([*install, "--resolution", "lowest-direct", "-e", TOP], check=True)
    subprocess.run([*install, "pytest", "pytest-xdist"], check=True)
    # Each file stays with one process, so that the two do not compile the same kernels.
    parallel = ["-n", "2", "--dist", "loadfile"]
    tests = [own, "-m", "pytest", "-q", *parallel, "-p", "no:cacheprovider", *QUICK_TESTS.split()]
    subprocess.run(tests, cwd=TOP, env=os.environ | {"NUMBA_CACHE_DIR": str(scratch)}, check=True)


def in_scratch_folder(check: Callable[[Path], None]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder))


if __name__ == "__main__":
    checks = {check.__name__: check for check in (package, wheels, lowest)}
    # They run side by side, since each spends much of its time waiting for downloads.
    with ThreadPoolExecutor() as pool:
        list(pool.map(in_scratch_folder, [checks[name] for name in sys.argv[1:] or checks]))

"""The configuration of the manual's site, which ``scripts/docs`` builds with Sphinx.

The site's sources are the top of the repository, so that a link between Markdown pages is the same
in both. The README is the home page, and its table of pages is the site's navigation.
"""

import re
import shutil
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx_gallery.sorting import ExplicitOrder

project = "napari-tv"
release = metadata.version(project)
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False

autodoc_typehints = "none"  # The docstrings state the types.
numpydoc_show_class_members = False  # A model's methods serve the pipeline, not the user.
toc_object_entries = False  # Each page holds one object.

GALLERY = "docs/generated/examples"
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": GALLERY,
    # The tests run the one example that needs a window.
    "filename_pattern": r"^(?!.*compare_solvers\.py)",
    "run_stale_examples": True,
    "abort_on_example_error": True,
    "within_subsection_order": ExplicitOrder(["one_click.py", "deblur.py", "*"]),
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "notebook_extensions": set(),
    "show_signature": False,
}


def link_the_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """Turn links to the folder of examples into links to their gallery."""
    source[0] = re.sub(r"\]\((\.\./)?examples\)", f"](/{GALLERY}/index.rst)", source[0])


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the pages of the README's table to it, as a hidden table of contents."""
    if page == root_doc:
        table = source[0].partition("\n## Manual\n")[2]
        pages = "\n".join(re.findall(r"\]\((\S+\.(?:md|rst))\)", table))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def check_example(app: Sphinx, page: str, source: list[str]) -> None:
    """Warn of an example that was run, but has shown no picture or printed no score."""
    name = Path(page).name
    was_run = re.search(sphinx_gallery_conf["filename_pattern"], f"{name}.py")
    is_complete = "image-sg::" in source[0] and re.search(r"\d( dB|% of)", source[0])
    if page.startswith(GALLERY) and name != "index" and was_run and not is_complete:
        logging.getLogger(__name__).warning("No picture or no score.", location=page)


def keep_norms(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Let docstrings write |∇u|, which reStructuredText would take for a substitution."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = line.replace("|", "\N{DIVIDES}")


def copy_home_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    for hook in (link_the_gallery, add_navigation, check_example):
        app.connect("source-read", hook)
    app.connect("autodoc-process-docstring", keep_norms)
    app.connect("build-finished", copy_home_page)

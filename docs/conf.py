"""The settings of the manual's site. Build it with `sphinx-build -W docs site`."""

import os
import re
import sys
from pathlib import Path

from jupyter_client import KernelManager

import paris_jax

sys.path.append(str(Path(__file__).parent))

project = "paris_jax"
release = paris_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "_reference"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "none"  # a block without a language is a formula

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "internals"}
napoleon_use_ivar = True
napoleon_attr_annotations = False  # they name private modules
toc_object_entries_show_parents = "hide"

nb_execution_mode = "cache"
nb_execution_timeout = 600
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_merge_streams = True
os.environ["TQDM_DISABLE"] = "1"
if hasattr(KernelManager, "transport_encryption"):  # or each tutorial's kernel warns
    KernelManager.transport_encryption.default_value = "auto"

NOTEBOOK_HEADER = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"


def as_notebook(app, page, source):
    """A tutorial is plain Markdown in the repository. Here its Python blocks become cells."""
    if page.startswith("tutorials/"):
        cells = re.sub(r"^```python$", "```{code-cell} ipython3", source[0], flags=re.MULTILINE)
        source[0] = NOTEBOOK_HEADER + cells


def setup(app):
    app.connect("source-read", as_notebook)

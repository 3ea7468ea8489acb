import shutil
from pathlib import Path

import xfrk

project = "xfrk"
author = "The xfrk developers"
copyright = author
version = release = xfrk.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "xfrk"
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False

# The notebooks are saved with their pictures, and the tests run them.
nb_execution_mode = "off"
_here = Path(__file__).parent
shutil.rmtree(_here / "notebooks", ignore_errors=True)
shutil.copytree(
    _here.parent / "notebooks", _here / "notebooks", ignore=shutil.ignore_patterns(".*")
)

import xfrk

project = "xfrk"
author = "The xfrk developers"
copyright = author
version = release = xfrk.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "xfrk"
html_static_path = ["static"]
html_css_files = ["manual.css"]
default_role = "code"
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False

# The notebooks are saved with their pictures, and the tests run them.
nb_execution_mode = "off"

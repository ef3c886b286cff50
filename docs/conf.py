"""The site that `make docs` builds."""

project = "kronfast"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
numpydoc_show_class_members = False
autodoc_typehints = "none"
html_theme_options = {"page_width": "1100px"}
html_show_copyright = False
myst_heading_anchors = 3

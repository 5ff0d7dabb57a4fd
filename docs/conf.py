from solarrestore import __version__

project = "solarrestore"
author = "The solarrestore developers"
copyright = f"2026, {author}"
release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx_automodapi.automodapi",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
numpydoc_show_class_members = False
automodsumm_inherited_members = True
html_theme = "pydata_sphinx_theme"
# Docstrings inherited from scikit-learn refer to labels in its own manual.
suppress_warnings = ["ref.ref"]

from sphinx_astropy.conf.v2 import *

from solarrestore import __version__

project = "solarrestore"
author = "The solarrestore developers"
copyright = f"2026, {author}"
release = __version__
html_title = f"{project} {release}"

extensions += ["sphinx_click", "sphinx_gallery.gen_gallery"]
exclude_patterns += ["examples"]
default_role = "py:obj"
automodsumm_inherited_members = True
autodoc_typehints = "none"
autoclass_content = "class"
html_theme_options["header_links_before_dropdown"] = 7
html_theme_options["navbar_persistent"] = ["search-button"]
html_sidebars = {"start": [], "tutorial": []}  # they have no pages below them

# Links into other manuals need the network, so only the published one has them.
intersphinx_mapping |= {
    "ndcube": ("https://docs.sunpy.org/projects/ndcube/en/stable/", None),
    "sklearn": ("https://scikit-learn.org/stable/", None),
    "sunpy": ("https://docs.sunpy.org/en/stable/", None),
}
if not on_rtd:
    intersphinx_mapping = {}
# Docstrings inherited from scikit-learn refer to labels in its own manual.
suppress_warnings += ["ref.ref"]

plot_formats = [("png", 70)]
plot_html_show_formats = False
plot_rcparams = {"font.size": 14, "savefig.bbox": "tight"}
plot_apply_rcparams = True

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    # Likewise, only the published manual runs the examples that download their data.
    "filename_pattern": r"\.py$" if on_rtd else r"(?<!_online)\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "capture_repr": (),
}

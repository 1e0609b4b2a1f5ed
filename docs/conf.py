"""Sphinx settings."""

import warnings

import skmix

project = "skmix"
release = skmix.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "examples"]
html_theme = "furo"
html_title = f"skmix {release}"

myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": ", ".join(
        ["get_params", "set_params", "get_metadata_routing", "set_output"]
        + [
            f"set_{method}_request"
            for method in ("fit", "partial_fit", "predict", "predict_proba", "score", "transform")
        ]
    ),
}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "copyfile_regex": r".*\.csv",
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
}

# An example whose fit warns should fail the build.
warnings.filterwarnings("error", category=UserWarning, module="skmix|__main__")

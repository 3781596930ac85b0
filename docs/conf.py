"""Sphinx settings. The pages are plain Markdown; what the code can supply is filled in here."""

import re
from importlib import import_module
from pathlib import Path

import calnoise
from calnoise.noise.axes import COORDINATES
from calnoise.noise.catalogue import BLOCK_VARIABLES, FILE_VARIABLES
from calnoise.product.summary_variables import POOLING_VARIABLES, SUMMARY_VARIABLES

project = "calnoise"
release = calnoise.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"calnoise {release}"
html_show_copyright = False

ROOT = Path(__file__).parents[1]
PACKAGES = ("calnoise", "calnoise.montecarlo", "calnoise.report", "calnoise.simulate")
TABLES = {
    "For each block": BLOCK_VARIABLES,
    "For the whole file": FILE_VARIABLES,
    "Only in a summary": SUMMARY_VARIABLES,
    "In a summary or a pooled product, for pooling again": POOLING_VARIABLES,
    "Coordinates": COORDINATES,
}


def front_page():
    """The README, with its table of pages as the site's contents."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[[^]]*\]\(docs/([\w-]+)\.md\)", text, re.MULTILINE)
    text = re.sub(r"\]\((?!https?:|#|docs/)", "](../", text).replace("](docs/", "](")
    text = text.replace("../CONTRIBUTING.md", "contributing.md")
    return "\n".join([text, "```{toctree}", ":hidden:", *pages, "contributing", "```"])


def contributing():
    return (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")


def variable_tables():
    lines = ["## Every variable"]
    for title, variables in TABLES.items():
        lines += ["", f"### {title}", "", "| Variable | Meaning | Unit | Dimensions | Since |"]
        lines.append("|---|---|---|---|---|")
        for name, kind in variables.items():
            unit = kind.attributes().get("units", "")
            cells = (f"`{name}`", kind.long_name, unit, ", ".join(kind.dims), str(kind.since))
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def api_reference():
    lines, seen = [], set()
    for package in map(import_module, PACKAGES):
        lines += ["", f"## Reference: {package.__name__}", "", "```{eval-rst}"]
        for name in package.__all__:
            if callable(member := getattr(package, name)) and member not in seen:
                seen.add(member)
                kind = "autoclass" if isinstance(member, type) else "autofunction"
                lines += [f".. {kind}:: {package.__name__}.{name}", ""]
        lines.append("```")
    return "\n".join(lines)


REPLACED = {"index": front_page, "contributing": contributing}
EXTENDED = {"product": variable_tables, "api": api_reference}


def fill_in(app, page, source):
    # A link to a Markdown file outside the manual offers it for download, as for other files.
    outside = r"\[([^]]*)\]\((\.\./sample_data/README\.md)\)"
    source[0] = re.sub(outside, r"[\1](path:\2)", source[0])
    if page in REPLACED:
        source[0] = REPLACED[page]()
    elif page in EXTENDED:
        source[0] += f"\n{EXTENDED[page]()}\n"


def setup(app):
    app.connect("source-read", fill_in)

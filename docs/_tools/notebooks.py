"""A Sphinx extension that offers each tutorial as a Jupyter notebook."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

import nbformat
from nbformat import v4
from pages import TUTORIALS, Snippet, cells

if TYPE_CHECKING:
    from sphinx.application import Sphinx

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_LOCAL_LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)[^)]*\)")


def notebook(page: Path) -> nbformat.NotebookNode:
    """The page's prose and code, without the results, which running the notebook brings back."""
    result = v4.new_notebook(metadata={"kernelspec": _KERNEL})
    for cell in cells(page):
        if isinstance(cell, Snippet):
            result.cells.append(v4.new_code_cell(cell.code.rstrip()))
        elif prose := cell.strip():
            # Away from the site, a link to another page would lead nowhere.
            result.cells.append(v4.new_markdown_cell(_LOCAL_LINK.sub(r"\1", prose)))
    return result


def write_notebooks(app: Sphinx) -> None:
    folder = Path(app.outdir) / "tutorials"
    folder.mkdir(parents=True, exist_ok=True)
    for page in TUTORIALS:
        nbformat.write(notebook(page), folder / f"{page.stem}.ipynb")


def offer_notebook(app: Sphinx, name: str, source: list[str]) -> None:
    page = Path(app.srcdir) / f"{name}.md"
    if page in TUTORIALS:
        title, rest = source[0].split("\n", 1)
        link = f'<p><a href="{page.stem}.ipynb" download>Download as a Jupyter notebook</a></p>'
        source[0] = f"{title}\n\n{link}\n{rest}"


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_notebooks)
    app.connect("source-read", offer_notebook)

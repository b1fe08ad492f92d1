"""A Sphinx extension that makes the site's links, so that the pages can stay plain Markdown."""

from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

_MODULES = ("reducedkf", "reducedkf.models", "reducedkf.plotting", "reducedkf.typing")


def move_readme_links(app: Sphinx, path: Path, parent: str, content: list[str]) -> None:
    """The README's links start at the top of the repository, and the site's in docs/."""
    moved = content[0].replace("](docs/", "](")
    content[0] = moved.replace("](CHANGELOG.md)", "](changelog.md)")


def link_public_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Turn code such as `tune` or `Subspace.load` into a link to its reference."""
    known = app.env.domains.python_domain.objects
    for code in list(tree.findall(nodes.literal)):
        if isinstance(code.parent, nodes.reference | nodes.title):
            continue
        name = code.astext().removesuffix("()")
        for module in _MODULES:
            target = known.get(f"{module}.{name}")
            if target is not None and target.docname != page:
                link = make_refnode(
                    app.builder, page, target.docname, target.node_id, code.deepcopy()
                )
                code.replace_self(link)
                break


def setup(app: Sphinx) -> None:
    app.connect("include-read", move_readme_links)
    app.connect("doctree-resolved", link_public_names)

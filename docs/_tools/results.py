"""A Sphinx extension that shows no constructor for a class that users do not build."""

from sphinx.application import Sphinx


def hide_constructor(
    app: Sphinx, kind: str, name: str, value: object, *details: object
) -> tuple[str, None] | None:
    """A class whose docstring lists no parameters is a result, such as an `Estimate`."""
    is_result = kind == "class" and "Parameters\n" not in (value.__doc__ or "")
    return ("", None) if is_result else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", hide_constructor, priority=100)

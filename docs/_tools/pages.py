"""The manual's Markdown pages, as cells to run.

Run as a script, it prints what the tutorials print, and redraws their pictures.
"""

import contextlib
import io
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))

# Python, then perhaps what it prints, then perhaps what it draws.
_SNIPPET = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Snippet:
    """A block of Python, and what its page shows as the result."""

    code: str
    line: int
    printed: str | None
    picture: str | None


def cells(page: Path) -> Iterator[str | Snippet]:
    """The page's prose and its snippets, in order."""
    text, start = page.read_text(encoding="utf-8"), 0
    for found in _SNIPPET.finditer(text):
        yield text[start : found.start()]
        line = text.count("\n", 0, found.start("code"))
        yield Snippet(found["code"], line, found["printed"], found["picture"])
        start = found.end()
    yield text[start:]


def run(page: Path) -> Iterator[tuple[Snippet, str]]:
    """Run the page's snippets as one program, and give each with what it printed."""
    namespace = {"__name__": "snippet"}
    for cell in cells(page):
        if isinstance(cell, Snippet):
            padded = "\n" * cell.line + cell.code  # so that errors give the page's line
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(padded, str(page), "exec"), namespace)
            yield cell, output.getvalue()


def redraw(page: Path) -> None:
    import matplotlib.pyplot as plt

    for snippet, printed in run(page):
        print(printed, end="")
        if snippet.picture:
            plt.savefig(page.parent / snippet.picture, dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # the tutorials write files
        for tutorial in TUTORIALS:
            redraw(tutorial)
        os.chdir(DOCS)

"""The one progress bar that long computations show on request."""

from collections.abc import Iterable
from typing import Any


def progress_bar(
    items: Iterable[Any] | None = None, *, show: bool, label: str, total: int | None = None
) -> Any:
    """A tqdm bar on standard error, silent unless `show`. Iterate it, or call ``update()``."""
    from tqdm import tqdm  # late, to keep `import reducedkf` quick

    return tqdm(items, desc=label, total=total, disable=not show)

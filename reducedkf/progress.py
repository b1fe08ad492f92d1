"""The one progress bar that long computations show on request."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any


class _NoBar:
    """Stands in for tqdm, which even when disabled fixes multiprocessing's start method."""

    def __init__(self, items: Iterable[object] | None) -> None:
        self._items = () if items is None else items

    def __iter__(self) -> Iterator[object]:
        return iter(self._items)

    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, n: int = 1) -> None:
        pass

    def set_postfix(self, **values: object) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass


def is_watched() -> bool:
    """Whether someone would see a bar: in a terminal or a notebook, but not in a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(
    items: Iterable[Any] | None = None, *, show: bool, label: str, total: int | None = None
) -> Any:
    """A tqdm bar on standard error, silent unless `show`. Iterate it, or call ``update()``."""
    if not show:
        return _NoBar(items)
    from tqdm import tqdm  # late, to keep `import reducedkf` quick

    return tqdm(items, desc=label, total=total)

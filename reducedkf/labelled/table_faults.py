"""What is wrong with a table that holds no readings as it stands, and the likely cause."""

import re
from collections.abc import Hashable, Iterable, Sequence

from reducedkf.labelled.alignment import Names, listed
from reducedkf.labelled.conventions import is_time_name, role_by_name

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_WITH_COMMAS = re.compile(r"[-+]?[\d. ]*,[\d,.]+([eE][-+]?\d+)?")
_DIGIT = re.compile(r"\d")


def require_split(
    header: Hashable,
    line: object,
    among: Iterable[str] = _SEPARATORS,
    expected: str = "zs must have a column for each sensor",
) -> None:
    """Refuse a table of one column whose `header` and first `line` both still hold a separator."""
    if not (isinstance(header, str) and isinstance(line, str)):
        return
    for separator in among:
        argument = _SEPARATORS[separator]
        if separator in header.strip() and separator in line.strip():
            raise ValueError(
                f"{expected}, got them all in one, {header!r}. The file was read with the wrong "
                f"separator: read it with sep={argument} (in Polars, separator=)."
            )


def misread_header(titles: Sequence[str], first_rows: Iterable[Iterable[object]]) -> str | None:
    """The fix, if a long table's `titles` are not the names that its file gives the columns."""
    for cells in first_rows:
        words = [word for cell in cells for word in re.split(r"[,;\t|]", str(cell))]
        if len({role_by_name(word) for word in words if not has_digits(word)} - {None}) > 1:
            return "The names seem to be in a later row. Skip the lines above them: skiprows=."
    if sum(has_digits(title.lstrip("-")[:1]) for title in titles) > 1:
        return "If the file has no header, name its columns: header=None, names=[...]."
    if any("\0" in title or title.startswith(("ÿþ", "þÿ")) for title in titles):
        return "The file seems to be in UTF-16. Read it with encoding='utf-16'."
    return None


def has_digits(entry: object) -> bool:
    """Whether a cell shows any digit."""
    return _DIGIT.search(str(entry)) is not None


def text_error(name: Hashable, entries: Sequence[object], table: str = "zs") -> ValueError:
    """The error for a column whose `entries` are not all numbers."""
    odd = [row for row, entry in enumerate(entries) if not _is_number(entry)]
    words = [row for row in odd if not _spells_number(entries[row])]
    # Among dates or badly spelled numbers, a plain word is the likelier culprit.
    plain_words = [row for row in words if not has_digits(entries[row])]
    row = (plain_words or words or odd)[0]
    if words:
        others = [entry for entry in entries if has_digits(entry)]
        cause = _cause_of_text(name, entries[row], is_among_numbers=bool(others))
    else:
        cause = "Its numbers are stored as text: convert the column to floats."
    column = "" if name is None else f" of column {name!r}"
    found = f"{entries[row]!r} in row {row}{column}"
    return ValueError(f"{table} must hold numbers, got {found}. {cause}")


def _cause_of_text(name: Hashable, entry: object, is_among_numbers: bool) -> str:
    text = str(entry).strip()
    if has_digits(text) and (hasattr(entry, "year") or is_time_name(name)):
        return "Keep one column of times, as the index, and drop any other."
    if _WITH_COMMAS.fullmatch(text):
        return (
            "If the comma is a decimal mark, read the file with decimal=',' (in Polars, "
            "decimal_comma=True); if it groups digits, with thousands=','."
        )
    if has_digits(text) and not text[0].isalpha() and not text.startswith("#"):
        return "Write it as a plain number, such as -1.5, with no unit or other sign."
    if is_among_numbers and not has_digits(text):
        return (
            f"If that marks a gap, read the file with na_values=[{entry!r}] (in Polars, "
            "null_values=). If the row holds a heading, units or a total, skip it."
        )
    return (
        "Convert it, or drop the column. If it names the sensors, pivot or transpose the table, "
        "so that each has a column. If the file has lines above its header, skip them."
    )


def width_error(shape: tuple[int, int], names: Names | None, expected: int) -> ValueError:
    """The error for a table of `shape`, where the filter has `expected` sensors."""
    steps, width = shape
    if steps == expected and width == 1:
        cause = "If it is one step, or is transposed, pass it as one row."
    elif steps == expected:
        cause = "It looks transposed: pass zs.T."
    elif width > expected:
        cause = "Keep the sensors' columns only, and make a column of times the index."
    elif width == 1 and names is not None:
        cause = "Was the file read with the wrong separator?"
    else:
        cause = "Give a sensor that has no readings a column of NaN."
    columns = "" if names is None else f", with the columns {listed(names)}"
    return ValueError(
        f"z must have shape ({expected},) at each step, so zs needs a row for each step and a "
        f"column for each sensor, got {shape}{columns}. {cause}"
    )


def _is_number(entry: object) -> bool:
    return not isinstance(entry, str | bytes) and _spells_number(entry)


def _spells_number(entry: object) -> bool:
    try:
        float(entry)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True

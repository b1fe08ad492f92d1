"""A grid as the members of a saved file. docs/reference/file-formats.md describes them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from reducedkf.labelled.grid import Grid
from reducedkf.labelled.labels import Coordinate, Labels
from reducedkf.labelled.layout import Layout
from reducedkf.linalg.checks import read_only


def grid_to_arrays(grid: Grid) -> dict[str, Any]:
    """The members that describe `grid`."""
    arrays: dict[str, Any] = {}
    if grid._several:
        variables = [_store(each, f"grid_{k}", arrays) for k, each in enumerate(grid._layouts)]
        header: dict[str, Any] = {"variables": variables}
    else:
        header = _store(grid._layouts[0], "grid", arrays)
    return arrays | {"grid": json.dumps({"masked": grid._masked} | header)}


def grid_from_arrays(arrays: Mapping[str, np.ndarray]) -> Grid:
    """The inverse of `grid_to_arrays`."""
    header = json.loads(str(arrays["grid"]))
    several = "variables" in header
    if several:
        layouts = [_load(each, f"grid_{k}", arrays) for k, each in enumerate(header["variables"])]
    else:
        layouts = [_load(header, "grid", arrays)]
    if not layouts:
        raise ValueError("its grid has no variables")
    return Grid._of(layouts, bool(header["masked"]), several)


def _store(layout: Layout, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Add a layout's arrays to `arrays`, and return the rest of its description."""
    arrays[f"{prefix}_mask"] = layout.mask
    if layout.labels is None:
        return {}
    dims, coords, name, attrs, levels = layout.labels
    listed = [{"name": key, "dims": c.dims, "attrs": c.attrs} for key, c in coords.items()]
    arrays |= {f"{prefix}_coord_{k}": c.values for k, c in enumerate(coords.values())}
    header = {"dims": dims, "name": name, "attrs": attrs, "coords": listed}
    return header | {"levels": dict(levels)} if levels else header


def _load(header: dict[str, Any], prefix: str, arrays: Mapping[str, np.ndarray]) -> Layout:
    mask = arrays[f"{prefix}_mask"]
    if "dims" not in header:
        return Layout(mask, None)
    sizes = dict(zip(header["dims"], mask.shape, strict=True))
    coords = {}
    for k, entry in enumerate(header["coords"]):
        values = read_only(arrays[f"{prefix}_coord_{k}"])
        if values.shape != tuple(sizes[name] for name in entry["dims"]):
            raise ValueError(f"the coordinate {entry['name']} does not fit the grid")
        coords[entry["name"]] = Coordinate(tuple(entry["dims"]), values, dict(entry["attrs"]))
    levels = dict(header.get("levels", {}))
    return Layout(mask, Labels(tuple(sizes), coords, header["name"], dict(header["attrs"]), levels))

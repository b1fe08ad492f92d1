"""What a coordinate stands for, by the CF conventions: attributes first, and names last.

The rules read plain attributes, so that they serve a grid from a file where xarray is missing.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Literal, TypeAlias

import numpy as np

from reducedkf.labelled.labels import Coordinate

#: "place" is any direction in space, or list of sites, that is not latitude or longitude.
Role: TypeAlias = Literal["time", "member", "latitude", "longitude", "place", "variable"]

IN_SPACE = ("latitude", "longitude", "place")

# These count snapshots, but a table's column or index of such a name need not be in order.
_SNAPSHOT_COUNTS = "sample samples draw snapshot snapshots record frame season lead_time leadtime"
_PERHAPS_TIME = f"hour minute second seconds step epoch forecast_period {_SNAPSHOT_COUNTS}"
_NAMES: dict[Role, str] = {
    "time": "t time times date dates datetime timestamp year years yr decade month months mon week "
    f"day days dayofyear doy jday timestep tstep itime nt tim {_PERHAPS_TIME}",
    "member": "member members realization realisation ensemble ens ens_member ensemble_member "
    "member_id number",
    "latitude": "lat lats latitude latitudes",
    "longitude": "lon lons long lng longitude longitudes",
    "place": "x y z nx ny nz xc yc xt yt rlat rlon easting northing south_north west_east "
    "nlat nlon xh yh xq yq xi_rho eta_rho sensor sensors "
    "bottom_top depth height altitude elevation level levels lev plev layer "
    "cell cells ncells ncol node nodes point points station stations station_id site sites",
    "variable": "variable variables var vars field fields quantity component channel band species",
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLE_OF_STANDARD_NAME: dict[str, Role] = {
    "time": "time",
    "forecast_reference_time": "time",
    "realization": "member",
    "latitude": "latitude",
    "longitude": "longitude",
    **dict.fromkeys(["grid_latitude", "grid_longitude", "depth", "height", "altitude"], "place"),
    **dict.fromkeys(["projection_x_coordinate", "projection_y_coordinate"], "place"),
}
_ROLE_OF_AXIS: dict[str, Role] = {"T": "time", "E": "member", **dict.fromkeys("XYZ", "place")}
_NORTH = re.compile(r"deg(rees?)?[_ ]?n(orth)?")
_EAST = re.compile(r"deg(rees?)?[_ ]?e(ast)?")
_LENGTH = re.compile(r"[kcm]?m|(kilo|centi|milli)?met(er|re)s?|ft|feet|miles?|cells")
_RADIANS = re.compile(r"rad(ians?)?([_ ]\w+)?")
# A global grid may repeat a few columns on either side of its seam.
_WIDEST_LONGITUDES = 450


def role_of(name: str, coordinate: Coordinate | None) -> Role | None:
    """What the coordinate or dimension `name` stands for, or None if nothing says."""
    if coordinate is None:
        return role_by_name(name)
    declared = role_by_attributes(coordinate.attrs)
    named = role_by_name(name)
    # The axis attribute says X or Y of degrees and metres alike, so the name still counts.
    vague = declared is None or (declared == "place" and not _names_a_place(coordinate.attrs))
    role = named if vague and named in ("latitude", "longitude") else declared or named
    if role in ("latitude", "longitude") and not _is_angle(role, coordinate):
        return "place"
    if role == "variable" and coordinate.values.dtype.kind == "f":
        return None  # a measure, such as the bands' wavelengths
    return role


def role_by_attributes(attributes: Mapping[str, str]) -> Role | None:
    """What `units`, `standard_name` and `axis` say."""
    units = _units(attributes)
    if " since " in units:
        return "time"
    if _NORTH.fullmatch(units) and not _names_a_place(attributes):
        return "latitude"
    if _EAST.fullmatch(units) and not _names_a_place(attributes):
        return "longitude"
    by_standard_name = _ROLE_OF_STANDARD_NAME.get(attributes.get("standard_name", ""))
    by_axis = _ROLE_OF_AXIS.get(attributes.get("axis", "").upper())
    return by_standard_name or by_axis or ("place" if _LENGTH.fullmatch(units) else None)


def role_by_name(name: str) -> Role | None:
    """What a name suggests, whole or by a word in it, as in nav_lat or ocean_time."""
    plain = name.strip().lower()
    if plain in _ROLE_OF_NAME:
        return _ROLE_OF_NAME[plain]
    words = re.split(r"[^a-z]+", plain)
    if "long" in words and {"dd", "deg", "degrees"} & set(words):
        return "longitude"
    if {"grid", "rotated"} & set(words) and {"latitude", "longitude"} & set(words):
        return "place"
    for word in words:
        if re.fullmatch(r"[xtuvc]?lat(itude)?", word):
            return "latitude"
        if re.fullmatch(r"[xtuvc]?lon(g|gitude)?", word) and word != "long":
            return "longitude"
        if re.fullmatch(r"x?time|date", word):
            return "time"
    return None


def is_time_name(name: Hashable) -> bool:
    """Whether a table's column or index is named for time, as "Date" and "time (s)" are."""
    return role_by_name(str(name)) == "time" and str(name).lower() not in _SNAPSHOT_COUNTS.split()


def only_hints_at_time(name: str) -> bool:
    """Whether a name that suggests time, such as "step", could as well be an axis of the state."""
    return name.lower() in _PERHAPS_TIME.split()


def is_position(name: str, attributes: Mapping[str, str]) -> bool:
    """Whether a variable of a file is surely a latitude or a longitude, as lat_heat is not."""
    in_angles = _units(attributes).startswith(("deg", "rad"))
    named = role_by_name(name) if in_angles else _ROLE_OF_NAME.get(name.lower())
    return (role_by_attributes(attributes) or named) in ("latitude", "longitude")


def wraps(name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate comes round after a full turn: a longitude, true or rotated."""
    rotated = coordinate.attrs.get("standard_name") == "grid_longitude"
    if rotated:
        return _is_angle("longitude", coordinate)
    return role_of(name, coordinate) == "longitude"


def in_radians(coordinate: Coordinate) -> bool:
    """Whether the units say radians."""
    return bool(_RADIANS.fullmatch(_units(coordinate.attrs)))


def in_degrees(coordinate: Coordinate) -> np.ndarray:
    """A numeric coordinate's values as floats, converted if they are radians."""
    values = coordinate.values.astype(float)
    return np.degrees(values) if in_radians(coordinate) else values


def _units(attributes: Mapping[str, str]) -> str:
    return attributes.get("units", "").strip().lower()


def _names_a_place(attributes: Mapping[str, str]) -> bool:
    return _ROLE_OF_STANDARD_NAME.get(attributes.get("standard_name", "")) == "place"


def _is_angle(role: str, coordinate: Coordinate) -> bool:
    """Whether the units and the values allow for a latitude or a longitude."""
    units = _units(coordinate.attrs)
    if not coordinate.numeric or _LENGTH.fullmatch(units):
        return False
    if units.startswith("deg") or in_radians(coordinate):
        return True
    values = coordinate.values[np.isfinite(coordinate.values)].astype(float)
    if role == "latitude":
        return bool(np.abs(values).max(initial=0) <= 90.001)
    return bool(values.size and np.ptp(values) <= _WIDEST_LONGITUDES and abs(values).max() <= 720)

"""Readings against what is usual in their cells: fill values, and units that plainly differ."""

import re
from collections.abc import Callable

import numpy as np

from reducedkf.assimilation.intake import Intake, Reason
from reducedkf.assimilation.readings import PlacedReadings
from reducedkf.assimilation.source import Source
from reducedkf.labelled.fill_values import is_usual_fill
from reducedkf.labelled.layout import Variable

# In standard deviations of a cell's history: beyond the first a number such as 999 is no reading,
# and with most readings beyond the second the units are wrong, even if we cannot tell how.
_FILL, _ABSURD = 8.0, 40.0

# What the readings seem to be, the fix, and how far out they must lie: a warm century lies far out
# too, and dividing an anomaly by ten brings any of them back.
_Conversion = tuple[str, Callable[[np.ndarray], np.ndarray], float]
_CONVERSIONS: list[_Conversion] = [
    ("in Celsius, and the history in kelvin: add 273.15", lambda z: z + 273.15, 4),
    ("in kelvin, and the history in Celsius: subtract 273.15", lambda z: z - 273.15, 4),
    ("in Fahrenheit, and the history in Celsius", lambda z: (z - 32) / 1.8, 4),
    ("in Fahrenheit, and the history in kelvin", lambda z: (z + 459.67) / 1.8, 4),
    ("in Celsius, and the history in Fahrenheit", lambda z: 1.8 * z + 32, 4),
    ("in kelvin, and the history in Fahrenheit", lambda z: 1.8 * z - 459.67, 4),
]
_FACTORS = (1e-6, 1e-3, 1e-2, 0.1, 10.0, 100.0, 1e3, 1e6)
_FAR_FOR_A_FACTOR = 15.0
# Units of one kind and of different sizes. Kelvin and Celsius are alike for anomalies.
_SIZES = [
    ["k kelvin degk c degc celsius degreec degreesc degreecelsius", "f degf fahrenheit degreesf"],
    ["pa", "hpa mb mbar millibar", "kpa", "bar", "dbar", "inhg"],
    ["m metre metres meter meters", "cm", "mm", "km", "ft feet", "in inch inches"],
    ["m/s ms-1 ms**-1", "cm/s cms-1", "km/h kmh kmh-1", "kt kts kn knot knots", "mph"],
]


def check_plausibility(
    intake: Intake, row_steps: np.ndarray, source: Source, is_gated: bool
) -> None:
    """Leave out fill values and, if `is_gated`, absurd steps. Refuse readings in other units."""
    intake.leave_out(np.isinf(intake.values), Reason.FILL_VALUE)
    all_places, all_readings = intake.in_order(row_steps)
    for variable in source.grid._variables:
        own = np.isin(all_readings.cells, variable.entries)
        if not own.any():
            continue
        places, readings = all_places[own], all_readings.take(own)
        usual, spread = climate_of(readings, source)
        distances = np.abs(readings.values - usual)
        real = ~(is_usual_fill(readings.values) & (distances > _FILL * spread))
        intake.leave_out(places[~real], Reason.FILL_VALUE)
        if not real.any():
            continue
        _require_possible_noise(readings.noise[real], intake.rows[places[real]])
        _require_same_units(variable, readings.values[real], usual[real], spread[real])
        _require_same_name_of_units(variable, intake.units.get(variable.name))
        if is_gated:
            is_absurd = distances > _ABSURD * np.maximum(spread, spread.mean())
            is_lost = _in_absurd_steps(readings.steps[real], is_absurd[real])
            intake.leave_out(places[real][is_lost], Reason.OUTLIER)


def climate_of(readings: PlacedReadings, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation that one variable's readings have before any is taken."""
    usual, variances = np.empty((2, len(readings.steps)))
    steps, starts = np.unique(readings.steps, return_index=True)
    for step, rows in zip(steps.tolist(), map(slice, starts, [*starts[1:], None]), strict=False):
        usual[rows], variances[rows] = source.climate(step, readings.cells[rows])
    # A cell that never changed, such as one under ice, is not held to that.
    floor = 0.01 * variances.mean() if variances.any() else 1.0
    return usual, np.sqrt(np.maximum(variances, floor))


def _in_absurd_steps(steps: np.ndarray, is_absurd: np.ndarray) -> np.ndarray:
    """The absurd readings that make up half of their step, and so would widen the gate."""
    own = np.unique(steps, return_inverse=True)[1]
    return is_absurd & (2 * np.bincount(own, is_absurd) >= np.bincount(own))[own]


def _require_possible_noise(noise: np.ndarray, rows: np.ndarray) -> None:
    wrong = np.flatnonzero((noise < 0) | np.isinf(noise))
    if len(wrong):
        raise ValueError(
            f"The column of noise must hold standard deviations, got {noise[wrong[0]]:g} in row "
            f"{rows[wrong[0]]}. Leave a cell empty where the noise is unknown."
        )


def _require_same_units(
    variable: Variable, values: np.ndarray, usual: np.ndarray, spread: np.ndarray
) -> None:
    def distance(converted: np.ndarray) -> float:
        return float(np.median(np.abs(converted - usual) / spread))

    with np.errstate(over="ignore"):
        found = distance(values)
        fixes = [(distance(fix(values)), cause) for cause, fix, far in _CONVERSIONS if found > far]
        for factor in _FACTORS if found > _FAR_FOR_A_FACTOR else ():
            fixes.append((distance(factor * values), f"on another scale: multiply by {factor:g}"))
    remaining, cause = min(fixes, default=(np.inf, ""))
    is_explained = remaining < found / 3 and (remaining < 2 or found > _FAR_FOR_A_FACTOR)
    if is_explained or found > _ABSURD:
        units = variable.layout.attrs.get("units")
        advice = "Convert them, or check the column."
        advice = f"They seem to be {cause}." if is_explained else advice
        raise ValueError(
            f"The readings{_of(variable)} must be in the history's units"
            f"{f' ({units})' if units else ''}, got values around {np.median(values):.4g} where it "
            f"has {np.median(usual):.4g}, give or take {np.median(spread):.2g}. {advice}"
        )


def _require_same_name_of_units(variable: Variable, declared: str | None) -> None:
    own = variable.layout.attrs.get("units")
    first, second = _size_of(own), _size_of(declared)
    if first and second and first[0] == second[0] and first != second:
        raise ValueError(
            f"The readings{_of(variable)} must be in the history's units ({own}), got {declared}. "
            "Convert them, or correct their label."
        )


def _size_of(units: str | None) -> tuple[int, int] | None:
    """The place of some units in the table of sizes."""
    plain = re.sub(r"[\s_°^]", "", (units or "").lower())
    for kind, sizes in enumerate(_SIZES):
        for size, names in enumerate(sizes):
            if plain in names.split():
                return kind, size
    return None


def _of(variable: Variable) -> str:
    return f" of {variable.name}" if variable.name else ""

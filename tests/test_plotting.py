from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reducedkf import Mesh, Parameter, Subspace
from reducedkf.models import PointSensors, TwinResult
from reducedkf.plotting import (
    plot_basis,
    plot_energy,
    plot_error,
    plot_field,
    plot_parameters,
    plot_spectrum,
)

SUBSPACE = SimpleNamespace(
    basis=np.array([[1.0, 2, 4, 0, 0, -2], [0, 1, 0, -1, 0, 0]]).T,
    spectrum=np.array([25, 2, 1, 0.0]),
    energy=np.array([25, 27, 28, 28]) / 28,
)
FIELD = np.array([[0, 1, np.nan], [3, 4, 5]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("plot", "name"), [(plot_spectrum, "spectrum"), (plot_energy, "energy")])
def test_curves_by_rank(plot, name):
    ax = plt.subplots()[1]
    assert plot(SUBSPACE, ax=ax, label="PCA") is ax
    ax.figure.canvas.draw()
    assert_array_equal(ax.lines[0].get_data(), [[1, 2, 3, 4], getattr(SUBSPACE, name)])
    assert ax.lines[0].get_markevery() == [1]
    assert ax.get_legend().get_texts()[0].get_text() == "PCA"


def test_basis_as_curves():
    first, second = plot_basis(SUBSPACE).lines
    assert_allclose(first.get_ydata(), 0.45 * SUBSPACE.basis[:, 0] / 4)
    assert_allclose(second.get_ydata(), 0.45 * SUBSPACE.basis[:, 1] - 1)


def test_basis_as_maps():
    assert_allclose(
        plot_basis(SUBSPACE, shape=(2, 3)).images[1].get_array(), [[0, 1, 0], [-1, 0, 0]]
    )
    sea = np.array([[1, 0, 1, 1], [1, 1, 1, 0]], bool)
    (image,) = plot_basis(SUBSPACE, 1, shape=sea).images
    assert_array_equal(image.get_array().mask, ~sea)
    assert_allclose(image.get_array()[sea], SUBSPACE.basis[:, 0] / 4)


def test_error_and_spread_share_a_colour():
    ax = plot_error(TwinResult(np.array([3, 2, np.inf]), np.array([1, 1, np.nan])), label="EKF")
    plot_error([4, 5, 6], ax=ax)
    ax.figure.canvas.draw()
    error, spread, other = ax.lines
    assert_array_equal(error.get_data(), [[1, 2, 3], [3, 2, np.inf]])
    assert_array_equal(spread.get_ydata(), [1, 1, np.nan])
    assert error.get_color() == spread.get_color() != other.get_color()
    assert (spread.get_label(), spread.get_linestyle()) == ("EKF: spread", "--")


@pytest.mark.parametrize(
    "sensors", [[1, 5], PointSensors(6, [1, 5]), np.isin(FIELD, [1, 5]), [[20, -1], [30, 1]]]
)
def test_sensors_land_on_their_cells(sensors):
    mesh, dots = plot_field(FIELD, sensors, x=[10, 20, 30], y=[-1, 1], colorbar=False).collections
    assert_array_equal(dots.get_offsets(), [[20, -1], [30, 1]])
    assert_array_equal(mesh.get_array().filled(np.nan).ravel(), FIELD.ravel())


def test_data_array_brings_coordinates_and_units():
    coords = {"lat": [-1, 1], "lon": [10, 20, 30]}
    ax = plot_field(xr.DataArray(FIELD, coords, name="sst", attrs={"units": "K"}), [3])
    assert_array_equal(ax.collections[1].get_offsets(), [[10, 1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert ax.figure.axes[1].get_ylabel() == "sst [K]"


def globe():
    values = np.random.default_rng(0).normal(size=(9, 5, 12))
    values[:, 0, :4] = np.nan
    coords = {"lat": np.arange(40, -41, -20), "lon": np.arange(0, 360, 30)}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst")


def dots_of(ax):
    for collection in ax.collections:  # the cells and the dots, without the slow layout of text
        ax.draw_artist(collection)
    return ax.collections[-1].get_offsets()


@pytest.mark.parametrize(
    ("method", "dots"), [("nearest", [[30, 20], [330, 0]]), ("linear", [[35, 15], [340, -5]])]
)
def test_a_grids_sensors_are_drawn_where_they_are(method, dots):
    subspace = Subspace.from_snapshots(globe(), 2)
    grid = subspace.grid
    H = grid.sensors(lat=[15, -5], lon=[35, -20], method=method)
    assert_allclose(dots_of(plot_field(globe()[0], H)), dots)
    assert_allclose(dots_of(plot_field(globe()[0], H.copy())), dots)
    ax = plot_field(subspace.mean, H.copy(), grid=grid, contours=subspace.basis[:, 0])
    assert_allclose(dots_of(ax), dots)
    turned = globe()[0].where(globe()[0] > 0).sortby("lat").T
    assert_allclose(dots_of(plot_field(turned, H)), np.fliplr(dots))
    with pytest.raises(ValueError, match=r"grid=subspace\.grid"):
        plot_field(globe()[0].where(globe()[0] > 0), H.copy())


def test_longitudes_wrap_and_a_region_is_drawn_in_one_piece():
    assert_array_equal(dots_of(plot_field(globe()[0], [[-110.0, 0.0]])), [[250, 0]])
    ax = plot_field(globe()[0, :, [0, 1, 10, 11]], [[330, 0]])
    assert_array_equal(dots_of(ax), [[-30, 0]])
    assert ax.get_xlim() == (-75, 45)


def test_a_variable_is_drawn_with_its_own_sensors():
    past = xr.Dataset({"u": globe(), "v": globe().fillna(0)})
    subspace = Subspace.from_snapshots(past, 2)
    H = subspace.grid.sensors(variable=["u", "v"], lat=[0, 40], lon=[60, 30])
    assert_array_equal(dots_of(plot_field(past.isel(time=0), H, variable="v")), [[30, 40]])
    assert_array_equal(dots_of(plot_field(past.u[0], H, grid=subspace.grid)), [[60, 0]])
    assert not plot_basis(subspace, variable="v").images[0].get_array().mask.any()
    with pytest.raises(ValueError, match=r"one of \['u', 'v'\]"):
        plot_field(past.isel(time=0))


def test_the_basis_is_drawn_on_its_grid_with_north_up():
    for past in (globe(), globe().transpose("time", "lon", "lat")):
        image = plot_basis(Subspace.from_snapshots(past, 2)).images[0].get_array()
        assert_array_equal(image.mask, np.isnan(globe()[0, ::-1]))


def test_curvilinear_and_scattered_cells_are_drawn_where_they_are():
    rows, columns = np.mgrid[:5, :12]
    coords = {"lat": (("y", "x"), 50 + rows + 0.2 * columns), "lon": (("y", "x"), 1.0 * columns)}
    curved = xr.DataArray(globe().values, coords, ("time", "y", "x"))
    for past in (curved, curved.stack(cell=("y", "x")).reset_index("cell")):
        subspace = Subspace.from_snapshots(past, 2)
        ax = plot_field(past[0], subspace.grid.sensors(lat=52.6, lon=3))
        assert_allclose(dots_of(ax), [[3, 52.6]])
        assert 48 < ax.get_ylim()[0] < 51
        assert len(plot_basis(subspace).child_axes) == 2


def test_values_on_a_mesh():
    mesh = Mesh([[0, 0], [2, 0], [0, 1], [2, 1]], [[0, 1, 2], [1, 2, 3]])
    ax = plot_field([1, 2, 3, np.nan], [1], mesh=mesh, contours=[1, 2, 3, 4])
    assert_array_equal(dots_of(ax), [[2, 0]])
    assert len(ax.collections[0].get_paths()) == 1
    ring = plot_field(np.arange(12), mesh=Mesh.grid((3, 4), periodic=(False, True)))
    assert len(ring.collections[0].get_paths()) == 12  # none across the seam
    assert len(plot_basis(Subspace(np.eye(4, 3)), mesh=mesh).child_axes) == 3


def test_sensors_sit_on_a_curve():
    assert_array_equal(plot_field([5, 7, 9], [2]).collections[0].get_offsets(), [[2, 9]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_basis(SUBSPACE, 3), "at most the subspace's rank"),
        (lambda: plot_basis(SUBSPACE, shape=(2, 2)), "grid of 6 cells"),
        (lambda: plot_error([1, 2], [1]), "spread must have shape"),
        (lambda: plot_field(np.zeros((2, 2, 2))), "one time or layer"),
        (lambda: plot_field(FIELD, [6]), "field's 6 cells"),
        (lambda: plot_field(FIELD, [0.5]), "sensors must be"),
        (lambda: plot_field(FIELD, x=[1, 2]), r"x must have shape \(3,\)"),
    ],
)
def test_bad_input_leaves_no_figure(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not plt.get_fignums()


def test_parameters_are_drawn_with_their_bands():
    values = np.array([[1.0, 5.0], [2.0, 6.0], [3.0, 7.0]])
    history = {"k": Parameter(values, 0.5), "bias": Parameter(values[:, 0], 0.1, positive=True)}
    first, second = plot_parameters(history, {"k": [3.5, 7.5]}, level=0.6826895)
    drawn = [line.get_ydata() for line in first.lines]
    np.testing.assert_array_equal(drawn, [values[:, 0], [3.5] * 3, values[:, 1], [7.5] * 3])
    band = second.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [np.exp(-0.1), 3 * np.exp(0.1)], 1e-6)
    with pytest.raises(ValueError, match="parameter_history"):
        plot_parameters({"k": Parameter(1.0, 0.5)})
    with pytest.raises(ValueError, match="truth must name"):
        plot_parameters(history, {"kk": 1.0})

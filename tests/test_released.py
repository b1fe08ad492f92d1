"""What each release saved still loads, and carries on as it did there. See released/make.py."""

import copy
import io
import json
import math
import pickle
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import saved_additions
import saved_cases
from saved_models import H

DATA = Path(__file__).parent / "data"
FILES = {"0.1.0": saved_cases.FILES, "0.2.0": saved_additions.FILES}
OLD_NUMPY = np.__version__.startswith("1.")
AFTERWARDS = {
    "loaded": lambda thing: thing,
    "pickled_again": lambda thing: pickle.loads(pickle.dumps(thing)),
    "deep_copied": copy.deepcopy,
}


class OldNumPyUnpickler(pickle.Unpickler):
    """Reads NumPy 2's arrays under NumPy 1, which keeps their constructors elsewhere."""

    def find_class(self, module, name):
        if module.startswith("numpy.random"):
            pytest.skip("NumPy 1 cannot read NumPy 2's random generators")
        if module.startswith("pandas"):
            pytest.skip("The pandas that runs on NumPy 1 cannot read the frames of pandas 3")
        return super().find_class(module.replace("numpy._core", "numpy.core"), name)


@cache
def saved(version):
    with tarfile.open(DATA / version / "files.tar.gz") as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


@cache
def expected(version):
    with np.load(DATA / version / "expected.npz") as file:
        layout, values = json.loads(file["layout"].item()), file["values"]
    results, end = {name: {} for name in layout}, 0
    for name, shapes in layout.items():
        for key, shape in shapes.items():
            start, end = end, end + math.prod(shape)
            results[name][key] = values[start:end].reshape(shape)
    if version == "0.1.0":
        for name in results:
            if name.endswith("-sharp.pickle"):
                results[name] |= corrected_gain(results[name])
    return results


def corrected_gain(results):
    """Beside a very sharp sensor, version 0.1.0 lost digits of K and SI. Its S and P are right."""
    SI = np.linalg.inv(results["loaded S"])
    return {"loaded SI": SI, "loaded K": results["loaded P_prior"] @ H.T @ SI}


@pytest.mark.parametrize("version", FILES)
def test_every_saved_file_has_a_case(version):
    assert saved(version).keys() == expected(version).keys() == FILES[version].keys()


@pytest.mark.parametrize("afterwards", AFTERWARDS)
@pytest.mark.parametrize(("version", "name"), [(v, name) for v in FILES for name in FILES[v]])
def test_a_released_file_carries_on(version, name, afterwards, tmp_path):
    file, path = FILES[version][name], tmp_path / name
    pytest.importorskip(file.needs)
    path.write_bytes(saved(version)[name])

    def load():
        if OLD_NUMPY and path.suffix == ".pickle":
            return OldNumPyUnpickler(io.BytesIO(saved(version)[name])).load()
        return file.load(path)

    results = file.carry_on(lambda: AFTERWARDS[afterwards](load()))
    assert results.keys() == expected(version)[name].keys()
    for key, wanted in expected(version)[name].items():
        assert results[key].shape == wanted.shape, key
        scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=1e-3)
        np.testing.assert_allclose(results[key], wanted, rtol=0, atol=1e-9 * scale, err_msg=key)

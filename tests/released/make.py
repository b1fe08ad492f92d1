"""Write the files that `tests/test_released.py` loads, with a released version of the library.

Install the `test` extra, and run from the checkout, with the tree of the release first on the path:

    PYTHONPATH=<release>:tests python tests/released/make.py

This writes two files into ``tests/data/<version>/``:

files.tar.gz
    The pickles, checkpoints and subspace files of that version's cases, exactly as it wrote them.
    They are so alike that one archive takes a fraction of their size.
expected.npz
    What the release gives when it loads each and carries on. `layout` is JSON that maps a file's
    name to the names and shapes of its results; `values` holds them all, flat and in that order.
"""

import gzip
import importlib
import io
import json
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import reducedkf

TESTS = Path(__file__).resolve().parents[1]
CASES = {"0.1.0": "saved_cases", "0.2.0": "saved_additions"}


def main():
    folder = TESTS / "data" / reducedkf.__version__
    if folder.exists():
        sys.exit(f"{folder} exists. Remove it only if no release has saved files like these.")
    files = importlib.import_module(CASES[reducedkf.__version__]).FILES
    warnings.simplefilter("error", reducedkf.DivergenceWarning)
    layout, values, packed = {}, [], io.BytesIO()
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=packed, mode="w") as tar:
        for name, file in files.items():
            path = Path(scratch, name)
            np.random.seed(0)
            file.write(path)
            results = file.carry_on(partial(file.load, path))
            layout[name] = {key: value.shape for key, value in results.items()}
            values += [value.ravel() for value in results.values()]
            member = tarfile.TarInfo(name)  # with no owner and no date
            member.size = path.stat().st_size
            tar.addfile(member, io.BytesIO(path.read_bytes()))
    folder.mkdir()
    (folder / "files.tar.gz").write_bytes(gzip.compress(packed.getvalue(), mtime=0))
    np.savez_compressed(
        folder / "expected.npz", layout=json.dumps(layout).encode(), values=np.concatenate(values)
    )
    print(f"Wrote {len(layout)} files and their results to {folder}.")


if __name__ == "__main__":
    main()

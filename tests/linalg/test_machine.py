"""The machine's memory, read from stand-ins for the system's files."""

import math
import os

import pytest

from reducedkf.linalg import machine


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000"}, 5000),
        ("0::/hidden", {"memory.max": "6000\n"}, 6000),
        ("5:cpu:/x\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "7000"}, 7000),
        ("0::/", {"memory.max": "99999"}, 10_000),
        (None, {}, 10_000),
    ],
)
def test_the_least_limit_counts(membership, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sysconf", lambda name: 100, raising=False)
    assert machine.machine_memory.__wrapped__() == expected


def test_unknown_memory_sets_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert machine.machine_memory.__wrapped__() == math.inf

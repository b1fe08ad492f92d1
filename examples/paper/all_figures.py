"""Every experiment and figure, the cheap ones first."""

from importlib import import_module

from figures import main

SCRIPTS = (
    "rokf",
    "lorenz_solutions",
    "lorenz_energy",
    "lorenz_bases",
    "lorenz_ekf",
    "lorenz_smoothness",
    "lorenz_enkf",
    "qg_snapshot",
    "qg_ekf",
    "qg_enkf",
    "qg_sampling",
)

if __name__ == "__main__":
    main(*(import_module(name).draw for name in SCRIPTS))

"""What the figure scripts share: their command line, and how errors are drawn."""

import argparse
import inspect
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from study import Study


def main(*drawings):
    """Save what each `draw(study)` returns, under the name of the script that it comes from."""
    parser = argparse.ArgumentParser(description=inspect.getdoc(__import__("__main__")))
    parser.add_argument("--quick", action="store_true", help="tiny runs, to check the scripts")
    parser.add_argument(
        "--output", type=Path, help="for figures and cached runs (default: output/paper[-quick])"
    )
    args = parser.parse_args()
    output = args.output or Path("output/paper-quick" if args.quick else "output/paper")
    output.mkdir(parents=True, exist_ok=True)
    try:
        for draw in drawings:
            path = output / f"{Path(inspect.getfile(draw)).stem}.png"
            draw(Study(output, args.quick)).savefig(path, dpi=90)
            print(f"Saved {path}")
    except KeyboardInterrupt:
        parser.exit(130, "\nStopped. The same command goes on from the last finished run.\n")


def new_figure(rows=1, columns=1, size=(7.5, 4.5), **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def plot_scores(ax, xs, scores, *, unit=1.0, **style):
    """The mean error against `xs`, in a band from the best seed to the worst."""
    errors = np.array([score.errors for score in scores]) / unit
    (line,) = ax.plot(xs, errors.mean(axis=1), **{"marker": "o", "markersize": 4, **style})
    ax.fill_between(xs, errors.min(1), errors.max(1), color=line.get_color(), alpha=0.12, lw=0)


def finish_errors(ax, xs, xlabel, ylabel="mean RMS error"):
    """Logarithmic axes with a tick at each of `xs`, which may start at 0, and a legend."""
    ax.set_xscale("symlog", linthresh=min(x for x in xs if x), linscale=0.3)
    ax.set_xticks(xs, labels=xs)
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.grid(alpha=0.3)
    ax.figure.legend(loc="outside right upper", frameon=False)

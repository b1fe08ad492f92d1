"""QG: the truth's potential vorticity (colours) and stream function (lines), with the sensors."""

from typing import Any

import numpy as np
from figures import main, new_figure
from runs import twin_of

from reducedkf.models import TwoLayerQG
from reducedkf.plotting import plot_field


def draw(study):
    twin, model = twin_of(study.cases("qg")[0]), TwoLayerQG(depths=(6000, 4000))
    psi = model.layers(twin.truth[-1])
    vorticity = model.layers(model.potential_vorticity(twin.truth[-1]))
    observed = np.isin(np.arange(twin.dim_x), twin.sensors.indices).reshape(model.shape)

    figure, axes = new_figure(1, 2, size=(10, 2.9), sharey=True)
    style: dict[str, Any] = {"x": model.x, "y": model.y, "cmap": "RdYlBu_r"}
    for layer, (ax, name) in enumerate(zip(axes, ("top", "bottom"), strict=True)):
        plot_field(vorticity[layer], observed[layer], contours=psi[layer], ax=ax, **style)
        ax.set(title=f"{name} layer", xlabel="east, 1,000 km")
    axes[0].set_ylabel("north, 1,000 km")
    return figure


if __name__ == "__main__":
    main(draw)

"""What a filter has learnt about the noise in the functions that it differences."""

from dataclasses import asdict, dataclass, field

from reducedkf.callbacks.differences import Memory
from reducedkf.filters.snapshot import Attributes, Part, Plain


@dataclass(frozen=True)
class Probes(Part):
    """The findings about the model, and whether the observation has had its warning.

    No more is kept of the observation, because each update may bring another.
    """

    model: Memory = field(default_factory=Memory)
    observation_warned: bool = False

    def to_plain(self) -> Plain:
        return {"probes": asdict(self)}

    def from_plain(self, plain: Plain, attributes: Attributes) -> "Probes":
        if "probes" not in plain:  # the checkpoint is from a release that did not probe
            return Probes()
        model = dict(plain["probes"]["model"])
        model.update(lows=tuple(model["lows"]), highs=tuple(model["highs"]))
        return Probes(Memory(**model), plain["probes"]["observation_warned"])

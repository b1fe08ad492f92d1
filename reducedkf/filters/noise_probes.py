"""What a filter has learnt about the noise in the functions that it differences."""

from dataclasses import asdict, dataclass, field, replace

from reducedkf.callbacks.differences import Memory
from reducedkf.filters.snapshot import Attributes, Part, Plain


@dataclass(frozen=True)
class NoiseProbes(Part):
    """The findings about the model, and about the filter's own observation if it was smooth."""

    model: Memory = field(default_factory=Memory)
    observation: Memory = field(default_factory=Memory)

    def to_plain(self) -> Plain:
        return {"probes": asdict(self)}

    def from_plain(self, plain: Plain, attributes: Attributes) -> "NoiseProbes":
        if "probes" not in plain:  # the checkpoint is from a release that did not probe
            return NoiseProbes()
        return NoiseProbes(**{name: _memory(saved) for name, saved in plain["probes"].items()})


def _memory(saved: Plain) -> Memory:
    return replace(Memory(**saved), lows=tuple(saved["lows"]), highs=tuple(saved["highs"]))

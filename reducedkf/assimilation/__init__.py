"""From readings to maps: `assimilate` and its result. It uses the filters' public methods only."""

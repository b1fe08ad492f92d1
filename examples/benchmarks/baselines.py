"""The usual ways to map, forecast and fill a field, each tuned, to compare a FieldModel with.

They use NumPy and SciPy alone. Fields are rows of (n, d) arrays.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

BLOCKS, CELLS = 6, 80  # of time, held out in turn; and in each set that is scored


def waves(steps, period, harmonics):
    angles = [2 * np.pi * k / period * steps for k in range(1, harmonics + 1)]
    return np.column_stack([np.ones(len(steps)), *map(np.cos, angles), *map(np.sin, angles)])


class Climate:
    """Each cell's mean and spread, with as many harmonics as predict held-out blocks best."""

    def __init__(self, history, period):
        self.history, self.period = history, period
        self.blocks = np.array_split(np.arange(len(history)), BLOCKS)
        self.harmonics = min(range(5 if period else 1), key=self._held_out_error)
        self.amplitudes, self.spread = self.fit(self.harmonics)

    def fit(self, harmonics, without=()):
        steps = np.setdiff1d(np.arange(len(self.history)), without)
        design = waves(steps, self.period, harmonics)
        amplitudes = np.linalg.pinv(design) @ self.history[steps]
        return amplitudes, (self.history[steps] - design @ amplitudes).std(axis=0)

    def held_out(self, harmonics, block):
        """A block's anomalies from the mean of the other blocks, and the spread in those."""
        amplitudes, spread = self.fit(harmonics, without=block)
        return self.history[block] - waves(block, self.period, harmonics) @ amplitudes, spread

    def mean(self, steps):
        return waves(steps, self.period, self.harmonics) @ self.amplitudes

    def _held_out_error(self, harmonics):
        return sum(np.sum(self.held_out(harmonics, block)[0] ** 2) for block in self.blocks)


class TunedKriging:
    """The best linear map from each time's readings alone, about the climate.

    Its covariance is two Matern kernels and a nugget, stretched east to west and scaled by a power
    of the local spread. All seven settings maximise the likelihood of held-out blocks of time.
    """

    def __init__(self, history, degrees, noise, period=None):
        self.climate, self.noise = Climate(history, period), noise
        north, east = np.radians(degrees.T)
        self.places = np.column_stack([north, np.cos(east), np.sin(east)])
        self.sizes = north.std(), np.hypot(np.cos(east).std(), np.sin(east).std())
        rng, trials = np.random.default_rng(0), []
        for block in self.climate.blocks * 2:
            cells = rng.choice(history.shape[1], min(CELLS, history.shape[1]), replace=False)
            anomalies, spread = self.climate.held_out(self.climate.harmonics, block)
            trials.append((cells, spread, anomalies[:, cells]))
        start = np.log([0.7, 0.5, 0.01, 2.0, 1.0, 1.0, 0.8])
        bounds = np.column_stack([start - 6, start + 4])
        options = {"ftol": 1e-6}
        self.settings = minimize(self._deviance, start, (trials,), bounds=bounds, options=options).x

    def maps(self, readings, first):
        """Means and standard deviations from (n, d) readings with gaps, from step `first` on."""
        means = self.climate.mean(first + np.arange(len(readings)))
        deviations, spread = np.empty(means.shape), self.climate.spread
        everywhere, cells = np.arange(len(spread)), None
        variances = np.exp(self.settings[:3]).sum() * self._scales(self.settings, spread) ** 2
        for mean, deviation, row in zip(means, deviations, readings, strict=True):
            if not np.array_equal(cells, read := np.flatnonzero(np.isfinite(row))):
                cells = read
                cross = self._covariance(self.settings, spread, cells, everywhere)
                gain = np.linalg.solve(cross[:, cells] + self.noise**2 * np.eye(len(cells)), cross)
            mean += (row - mean)[cells] @ gain
            deviation[:] = np.sqrt(variances - np.sum(gain * cross, axis=0))
        return means, deviations

    def _scales(self, settings, spread):
        typical = self.climate.spread.mean()
        return typical * (spread / typical) ** np.exp(settings[6])

    def _covariance(self, settings, spread, rows, columns):
        rough, smooth, nugget, rough_length, smooth_length, stretch, _ = np.exp(settings)
        places = self.places / [self.sizes[0], *[stretch * self.sizes[1]] * 2]
        apart = np.sqrt(sum(np.subtract.outer(x[rows], x[columns]) ** 2 for x in places.T))
        s = np.sqrt(5) * apart / smooth_length
        kernel = rough * np.exp(-apart / rough_length) + smooth * (1 + s + s * s / 3) * np.exp(-s)
        scales = (self._scales(settings, spread[cells]) for cells in (rows, columns))
        return (kernel + nugget * (apart == 0)) * np.outer(*scales)

    def _deviance(self, settings, trials):
        """Per value, averaged over the noise that sensors would add."""
        total = 0.0
        for cells, spread, anomalies in trials:
            noise = self.noise**2 * np.eye(len(cells))
            root = cho_factor(self._covariance(settings, spread, cells, cells) + noise)
            scatter = anomalies.T @ anomalies / len(anomalies) + noise
            total += 2 * np.log(root[0].diagonal()).sum() + cho_solve(root, scatter).trace()
        return total / len(trials) / CELLS


def damped_persistence(climate, maps, first):
    """Forecasts for the step after each map: its anomaly, faded as it does in the history."""
    past = climate.history - climate.mean(np.arange(len(climate.history)))
    damping = np.vdot(past[1:], past[:-1]) / np.vdot(past[:-1], past[:-1])
    steps = first + np.arange(len(maps))
    return climate.mean(steps + 1) + damping * (maps - climate.mean(steps))


def dineof(fields, most_rank=20, rounds=30):
    """DINEOF's fill at each rank in turn: project onto the leading EOFs, and repeat."""
    gaps, centre = np.isnan(fields), np.nanmean(fields, axis=0)
    anomalies = np.where(gaps, 0.0, fields - centre)
    for rank in range(1, most_rank + 1):
        for _ in range(rounds):
            courses = np.linalg.eigh(anomalies @ anomalies.T)[1][:, -rank:]
            anomalies = np.where(gaps, courses @ (courses.T @ anomalies), anomalies)
        yield centre + anomalies

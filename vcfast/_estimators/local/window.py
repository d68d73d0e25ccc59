"""How wide the window is at each time."""

from typing import NamedTuple

import numpy as np

from vcfast._support.types import Floats

# The bandwidth of each kernel that smooths about as much as an Epanechnikov one of 1.
EQUIVALENT_BANDWIDTH = {
    "epanechnikov": 1.0,
    "biweight": 1.18,
    "triweight": 1.35,
    "tricube": 1.18,
    "triangular": 1.10,
    "uniform": 0.79,
    "gaussian": 0.45,
    "gaussian4": 0.6,
}


class Window(NamedTuple):
    """A bandwidth, or with `by_neighbors` the rank of the row whose distance is the bandwidth."""

    size: float
    by_neighbors: bool = False
    period: float = 0.0  # of cyclic time

    def bandwidths(self, sorted_times: Floats, times: Floats) -> Floats:
        if not self.by_neighbors:
            return np.full(len(times), self.size)
        count = int(self.size)
        if self.period:
            before, after = sorted_times[-count:] - self.period, sorted_times[:count] + self.period
            sorted_times = np.concatenate([before, sorted_times, after])
        # The nearest rows are adjacent, and move on by one when the next is nearer than the first.
        first = np.searchsorted((sorted_times[:-count] + sorted_times[count:]) / 2, times)
        return np.maximum(times - sorted_times[first], sorted_times[first + count - 1] - times)

    def resized(self, size: float, n_rows: int) -> "Window":
        if self.by_neighbors:
            return self._replace(size=min(max(round(size), 1), n_rows))
        return self._replace(size=min(size, self.period or size))


Windows = tuple[Window, ...]  # one for all the terms, or one for each

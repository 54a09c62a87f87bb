"""What becomes of white noise when an image is interpolated and reduced again."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.scene.sampling import Sampling

_REACH, _FREQUENCIES = 12, 32


class RoundTripNoise:
    """For noise of deviation 1: `lost` is the mean size of what a round trip takes from it, and
    `regained` the deviation of that loss after a round trip of its own."""

    def __init__(self, sampling: Sampling) -> None:
        responses = []
        for axis in sampling.round_trip:
            middle = axis.outputs // 2
            taps = axis.matrix[[middle]].toarray()[0, max(middle - _REACH, 0) : middle + _REACH + 1]
            responses.append(abs(np.fft.fft(taps, _FREQUENCIES)))
        self._kept = kept = np.outer(*responses)
        self.lost = float(np.sqrt(np.mean((1 - kept) ** 2) * 2 / np.pi))
        self.regained = float(np.sqrt(np.mean((kept - kept**2) ** 2))) + 1e-9

    def gain(self, steps: Sequence[float]) -> float:
        """By how much these steps of back-projection raise it, where interpolation has 1."""
        response, left = np.ones_like(self._kept), 1 - self._kept
        for step in steps:
            response, left = response + step * left, left * (1 - step * self._kept)
        return float(np.sqrt(np.mean(response**2)))

"""What the sizes of two images say about them, where neither is georeferenced."""

from collections.abc import Sequence

from rhopnn_runtime.image.windows import Shape

_SPARE_PIXELS = 3  # how far the guide's size may be from a whole multiple of the HS's


def ratio_from_sizes(hs: Shape, guide: Shape) -> float | None:
    """The ratio under which two ungeoreferenced images cover the same ground, if there is one."""
    exact = (guide[0] + guide[1]) / (hs[0] + hs[1])
    if guide[0] * hs[1] == guide[1] * hs[0] and (2 * exact).is_integer():
        return exact
    for ratio in sorted({int(exact), int(exact) + 1} - {0}, key=lambda r: abs(r - exact)):
        spare = [high - ratio * low for low, high in zip(hs, guide, strict=True)]
        if spare == [1 - ratio] * 2 or max(map(abs, spare)) <= min(_SPARE_PIXELS, ratio - 1):
            return ratio
    return exact if abs(guide[0] - exact * hs[0]) <= 0.5 else None


def fitting_band_axes(shape: Sequence[int], guide_shape: Shape) -> list[int]:
    """Of the first and the last axis, those that leave an image which fits the guide."""
    ratios = {
        axis: ratio_from_sizes((rows, columns), guide_shape)
        for axis, (rows, columns) in ((0, shape[1:]), (2, shape[:2]))
        if rows and columns
    }
    return [axis for axis, ratio in ratios.items() if ratio and ratio >= 1]

"""Variables that may not cross, such as the day's lowest and highest temperature."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np


def in_order(values: Sequence[Any], variances: Sequence[Any]) -> list[Any]:
    """Return the nearest values that never decrease from one array to the next.

    Values that cross move to their mean, each in proportion to its variance. That is isotonic
    regression, here by its min-max formula, which lazy arrays can take. A value that crosses no
    other is unchanged, and a missing one takes no part.
    """
    known = [np.isfinite(own) & np.isfinite(v) for own, v in zip(values, variances, strict=True)]
    weights = [
        np.where(is_known, 1 / (variance + 1e-100), 0)
        for is_known, variance in zip(known, variances, strict=True)
    ]
    pulls = [weight * np.nan_to_num(own) for weight, own in zip(weights, values, strict=True)]

    def mean(first: int, last: int) -> Any:
        if first == last:
            return values[first]
        run = slice(first, last + 1)
        pooled = sum(pulls[run]) / (sum(weights[run]) + 1e-300)
        return np.where(known[first] & known[last], pooled, np.nan)

    def least_from(first: int, at: int) -> Any:
        return reduce(np.fmin, (mean(first, last) for last in range(at, len(values))))

    return [
        np.where(
            known[at], reduce(np.fmax, (least_from(first, at) for first in range(at + 1))), own
        )
        for at, own in enumerate(values)
    ]

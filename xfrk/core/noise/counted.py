"""Normal numbers that follow from their keys alone, so that any of them can be had in any order."""

import numpy as np

from xfrk._runtime.compiled import in_place, step
from xfrk.core.arrays import Floats, Ints

# The normal quantile function as ratios of polynomials, highest power first (Wichura, 1988). The
# tails' is exact to 16 digits down to a probability of 1e-11, and to 6 beyond.
_MIDDLE_WIDTH = 0.425
# fmt: off
_MIDDLE_ABOVE = (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
                 13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665)
_MIDDLE_BELOW = (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
                 5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0)
_TAIL_ABOVE = (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
               3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835)
_TAIL_BELOW = (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457,
               0.14810397642748008, 0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0)
# fmt: on


@step
def _polynomial(c: tuple[float, ...], x: float) -> float:
    high = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return (((high * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@in_place
def _fill(keys: Ints, numbers: Ints, centred: Floats, tails: Ints, out: Floats) -> None:
    """Write the numbers. Each step has a loop of its own, which has no branch to mispredict."""
    for row in range(len(keys)):
        count = np.uint64(0)
        for at in range(len(numbers)):
            bits = numbers[at] + keys[row]  # Then as `scramble`.
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits = (bits ^ (bits >> np.uint64(31))) >> np.uint64(12)
            centred[at] = chance = (np.int64(bits) + (0.5 - 2.0**51)) * 2.0**-52
            tails[count] = at
            count += np.uint64(abs(chance) > _MIDDLE_WIDTH)
        values = out[row]
        for at in range(len(numbers)):
            x = _MIDDLE_WIDTH**2 - centred[at] * centred[at]
            ratio = _polynomial(_MIDDLE_ABOVE, x) / _polynomial(_MIDDLE_BELOW, x)
            values[at] = centred[at] * ratio
        for at in tails[:count]:
            x = np.sqrt(-np.log(0.5 - abs(centred[at]))) - 1.6
            ratio = _polynomial(_TAIL_ABOVE, x) / _polynomial(_TAIL_BELOW, x)
            values[at] = np.copysign(ratio, centred[at])


def normals(keys: Ints, numbers: Ints) -> Floats:
    """Return a standard normal value on (key, number), for well-mixed 64-bit integers."""
    out = np.empty((len(keys), len(numbers)))
    _fill(keys, numbers, np.empty(len(numbers)), np.empty(len(numbers), np.int64), out)
    return out

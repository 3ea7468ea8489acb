"""Times at sites as even steps, so that a time without data is a time like any other."""

from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats, Ints

# Times closer than this many steps are one time, as when one station reports a minute late.
_SAME_STEP = 0.05


def lattice(steps: Floats) -> Ints:
    """Return each time's place among even steps."""
    apart = np.diff(steps)
    return np.append(0, np.cumsum(np.maximum(np.rint(apart), apart > _SAME_STEP))).astype(int)


def on_lattice(values: Floats, places: Ints, blank: float, length: int | None = None) -> Floats:
    """Return rows at their places among even steps, with blank ones between.

    Rows that share a place give the mean of what they have.
    """
    spread = np.full((length or places[-1] + 1, *values.shape[1:]), blank)
    spread[places] = values
    for place in np.unique(places[1:][np.diff(places) == 0]):
        spread[place] = np.ma.masked_invalid(values[places == place]).mean(axis=0).filled(blank)
    return spread


def unbroken(steps: Floats, longest_pause: int) -> list[Ints]:
    """Return the numbers of some times, in runs that longer pauses part."""
    return np.split(
        np.arange(len(steps)), 1 + np.flatnonzero(np.rint(np.diff(steps)) > longest_pause)
    )


class Span(NamedTuple):
    """An unbroken run of times: their `numbers`, their `places` among even steps, and all those.

    A span that `leads_in` serves only the steps before its first time.
    """

    numbers: Ints
    places: Ints
    steps: Floats
    leads_in: bool = False


def _span(steps: Floats, run: Ints, before: int, after: int) -> Span:
    first, last = steps[run[[0, -1]]]
    places = before + lattice(steps[run])
    within = np.interp(np.arange(before, places[-1] + 1), places, steps[run])
    every = np.concatenate([first - np.arange(before, 0, -1), within, last + 1 + np.arange(after)])
    return Span(run, places, every, leads_in=before > 0)


def spans(steps: Floats, wanted: Floats, longest_pause: int) -> list[Span]:
    """Return the runs of some times. They go on past their ends to near steps that are `wanted`.

    An earlier start moves all of a run a little. So the steps before it have a span of their own,
    of a fixed length, and no time depends on which others are wanted.
    """
    runs = unbroken(steps, longest_pause)
    # No run reaches the middle of a pause, so no two overlap.
    pauses = [(steps[run[0]] - steps[run[0] - 1]) / 2 - 1 for run in runs[1:]]
    room = np.minimum([np.inf, *pauses, np.inf], longest_pause).astype(int)

    def further(beyond: Floats, most: int) -> int:
        return int(np.ceil(np.max(beyond[beyond <= most], initial=0)))

    made = []
    for number, run in enumerate(runs):
        if further(steps[run[0]] - wanted, room[number]):
            made.append(_span(steps, run, before=room[number], after=0))
        after = further(wanted - steps[run[-1]], room[number + 1])
        made.append(_span(steps, run, before=0, after=after))
    return made

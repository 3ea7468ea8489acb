"""Run suites of benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
from pathlib import Path

from benchmarks import (
    accuracy,
    archives,
    calibration,
    errors,
    families,
    lasting,
    like,
    merging,
    methods,
    networks,
    polygons,
    publishing,
    runs,
    scale,
    scenes,
    series,
    simulated,
    speed,
    study,
    tiles,
    totals,
    usual,
    zoo,
)

SUITES = {
    "modis": accuracy.modis,
    "stations": accuracy.stations,
    "globe": accuracy.globe,
    "speed": speed.table,
    "usual": usual.table,
    "growth": usual.growth,
    "large": speed.large,
    "startup": speed.startup,
    "study": study.table,
    "application": methods.application,
    "latticekrig": methods.latticekrig,
    "airs": methods.airs,
    "century": scale.century,
    "observations": scale.observations,
    "targets": scale.targets,
    "calibration": calibration.coverage,
    "costs": calibration.costs,
    "zoo": zoo.table,
    "fair": speed.on_equal_terms,
    "regridding": errors.regridding,
    "local": errors.local,
    "series": series.table,
    "length": series.length,
    "like": like.table,
    "lasting": lasting.table,
    "simulated": simulated.table,
    "networks": networks.table,
    "merging": merging.table,
    "archives": archives.table,
    "runs": runs.table,
    "runs-growth": runs.growth,
    "runs-limits": runs.limits,
    "runs-workers": runs.workers,
    "polygons": polygons.table,
    "families": families.table,
    "totals": totals.table,
    "scenes": scenes.table,
    "faults": publishing.faults,
    "order": publishing.order,
    "looks": publishing.looks,
    "sea-ice": families.sea_ice,
    "rain": families.all_rain,
    "clouds": families.clouds,
    "tiles": tiles.table,
    "tiles-like": tiles.like_itself,
    "finer": tiles.finer,
    "workers": tiles.workers,
    "memory": tiles.memory,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data files; see docs/benchmarks.md")
    parser.add_argument("suites", nargs="+", choices=SUITES)
    arguments = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    for name in arguments.suites:
        print(f"\n## {name}\n", flush=True)
        SUITES[name](arguments.data.resolve())


if __name__ == "__main__":
    main()

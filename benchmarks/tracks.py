"""The tracks of measured data that the accuracy benchmarks train and score on. docs/data.md credits them."""

import os
from pathlib import Path
from typing import NamedTuple

#: The conditions of `socfmu evaluate --stress` whose mean is a track's score.
CONDITIONS = ("start", "wake", "parked", "sensors", "skew", "glitches", "sparse")


class Track(NamedTuple):
    """Which logs train and which test, as folders or patterns within the data's folder."""

    training: str
    test: str
    capacity_ah: float
    cells_series: int = 1


TRACKS = {
    "lg_drives": Track("lg_hg2/train", "lg_hg2/test lg_hg2/days lg_hg2/hppc", 3.0),
    "lg_lab": Track("lg_hg2/ocv lg_hg2/hppc lg_hg2/charges", "lg_hg2/test lg_hg2/days", 3.0),
    "calce_20r": Track("calce_20r/train", "calce_20r/test", 2.0),
    "calce_one_log": Track("calce_20r/train/25degC_DST*", "calce_20r/test", 2.0),
    "panasonic": Track("panasonic/train", "panasonic/test panasonic/days", 2.9),
    "leaf_cell": Track("leaf_cell/train", "leaf_cell/test", 30.5),
    "nasa_cells": Track("nasa_cells/train", "nasa_cells/test", 2.0),
    "bmw_i3_pack": Track("bmw_i3_pack/train", "bmw_i3_pack/test", 60.0, 96),
    "nie_car1": Track("nie_cars/car1/train", "nie_cars/car1/test", 112.0, 96),
    "scut_bus10": Track("scut_bus10/train", "scut_bus10/test", 437.0, 162),
    "a123_26650": Track("a123_26650/train", "a123_26650/test", 2.58),
    "plett_a123": Track("plett_a123/train", "plett_a123/test", 2.06),
    "ae_lfp": Track("ae_lfp/train", "ae_lfp/test", 2.075),
}
#: The tracks on which the other estimators are scored too.
COMPARED = (
    "lg_drives",
    "lg_lab",
    "calce_20r",
    "nasa_cells",
    "bmw_i3_pack",
    "a123_26650",
    "plett_a123",
    "ae_lfp",
)


def files(places: str) -> list[Path]:
    """Return the logs in some folders or patterns, which are separated by spaces."""
    if "SOCFMU_DATA" not in os.environ:
        raise SystemExit("Set SOCFMU_DATA to the folder of measured data; see docs/data.md.")
    data = Path(os.environ["SOCFMU_DATA"])
    patterns = [place if "*" in place else f"{place}/*.csv" for place in places.split()]
    return [path for pattern in patterns for path in sorted(data.glob(pattern))]

"""A car's range by the WLTP's and the EPA's procedures: `socfmu range`."""

from .page import write_range_test
from .procedures import PROCEDURES, RangeTest, range_test

__all__ = ["PROCEDURES", "RangeTest", "range_test", "write_range_test"]

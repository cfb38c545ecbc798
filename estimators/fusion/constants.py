"""The constants of `fusion`'s filter, the same for every cell. Its C twin gets them from here.

A load or an offset is a C-rate, and a fade or a resistance is a share of the trained value. A gain
multiplies an error that training measured, so that the noise follows the cell.
"""

import numpy as np

# ---- Chosen on measured cells. `python benchmarks/fusion_constants.py` finds them again. ----

#: Odds of a sensor with no offset, against one with any.
NO_OFFSET_ODDS = 25.0
#: A start is less likely to be from rest as its load grows beyond this. Only a heater or the like draws that
#: much at a standstill, so for a charging load `REST_C_RATE` takes its place.
RESTED_LOAD = 0.18
#: The load before a start, as a share of the usual load in training, and its spread as a share of itself.
HISTORY_SHARE = 1.1
HISTORY_STD = 0.6
#: Tests in a lab are often heavier than any drive, so that load is at most this.
MAX_HISTORY_LOAD = 0.5
#: How long a cell that starts from rest has been resting.
PARKED_S = 2000.0
#: Each filter starts this many times wider than its slice of SOC.
SLICE_GAIN = 5.0
#: The error of a held current, as a share of its next change.
HOLD_SHARE = 0.26
#: The map's error that follows quick changes of load, and how long it stays alike.
FAST_GAIN = 5.0
FAST_S = 90.0
#: Its error over minutes, and the change of SOC over which that stays alike.
MEDIUM_GAIN = 1.6
MEDIUM_SOC = 0.0027
#: Its lasting error: with the overpotential, with unseen ageing, and with an unusual sustained load. Such a
#: load also moves the SOC at the particles' surface. The error stays alike over `LASTING_SOC`.
OVERPOTENTIAL_GAIN = 0.43
AGEING_GAIN = 0.62
SUSTAINED_GAIN = 3.5
DIFFUSION_GAIN = 0.12
LASTING_SOC = 0.12
#: The map is linearised over at least this much SOC to each side. What that misses is one more error.
MIN_REACH = 0.012
BEND_GAIN = 1.9
#: `soc_std` over the filter's own deviation, and its floor for each unit of the map's relative error.
STD_GAIN = 1.25
MIN_STD_GAIN = 0.025

#: The names of the constants above.
CHOSEN = tuple(name for name in list(globals()) if name.isupper())

# ---- Tried on the same cells, and then rounded. Their exact values matter little there. ----

#: Odds against a sensor with any offset, that it has the one which it reads in a long rest.
REST_OFFSET_ODDS = 80.0
#: Odds that the capacity is as trained, and then that the resistance is too, and how closely.
SAME_CAPACITY_ODDS, SAME_RESISTANCE_ODDS = 300.0, 60.0
SAME_CAPACITY_STD, SAME_RESISTANCE_STD = 0.004, 0.015
#: Odds against a start in mid-drive: of a start from rest, and of one under a steady load. Each steady
#: window in the first minute multiplies them by `STEADY_GAIN`.
RESTED_ODDS, STEADY_ODDS, STEADY_GAIN = 20.0, 1.5, 30.0
#: Odds that a rested cell is full, against all other SOCs together.
FULL_ODDS = 2.0
#: The error of counting charge for an hour, and the spread of the time by which voltage lags current.
COUNTING_STD, SKEW_STD_S = 0.001, 0.7
#: The times over which the map's medium and lasting errors stay alike.
MEDIUM_S, LASTING_S = 600.0, 7200.0

# ---- Set by judgement, and checked on the same cells. ----

# Windows: the first ones are short, and they grow long while little charge moves.
FIRST_WINDOW_S, LONG_WINDOW_S, WINDOW_SOC = 2.0, 60.0, 0.003
#: A longer sample is a gap, in which nobody watched the cell.
GAP_S = 600.0
#: Clocks stop here, which keeps them exact in single precision. Shares below `FORGOTTEN` become 0.
MAX_AGE_S, FORGOTTEN = 3600.0, 1e-9

# The start: a grid of SOC is cut into slices for each way in which a cell may have come there.
SEARCH_STEPS, MAIN_SLICES, OTHER_SLICES = 100, 5, 3
#: This share of the slices is spread evenly, wherever the first voltage fits.
EVEN_SHARE = 0.1
#: Odds of an SOC that training never saw, of a rest after a part charge, and of a full cell under load.
UNLIKELY_ODDS = 0.02
GIVEN_ODDS, GIVEN_STD = 1e4, 0.02
FULL_STD = 0.002
HYSTERESIS_STD = 0.2
#: In mid-drive, the recent load shares this much of the first load's excess over the usual one.
FIRST_LOAD_SHARE = 0.5
#: A slice is widened by at most this much.
MAX_SLICE_STD = 0.3
#: How much of the unknown recent load each lagged load shares.
RECENT_LOAD_SHARE = np.array([1.0, 0.8, 0.4, 0.1, 0.0])
#: The mean fade of a cell whose capacity is not as trained.
AGED_FADE = 0.15
#: Training runs whose capacities differ by more than this lower the odds of the same capacity.
FADE_ODDS_STD = 0.005

# The bank: Student's t for the voltage, and when a filter is dropped or joins its neighbour.
DEGREES_OF_FREEDOM = 12.0
MIN_CHANCE, MERGING_STDS = 1e-5, 0.4
#: The shares of the map's own uncertainty, and of the hysteresis, that are a lasting error, and its floor.
UNSEEN_GAIN, HYSTERESIS_GAIN, MIN_ERROR_V = 0.1, 0.1, 0.0002
#: The offset wanders over this time, and the fade and the resistance over this many discharges.
OFFSET_S, FADE_SOC, RESISTANCE_SOC = 1e7, 3000.0, 100.0
#: The spread of an unmeasured drain, in SOC a day.
DRAIN_STD = 0.01
#: The filters start afresh when the map's error stays beyond this many deviations for `LONG_WINDOW_S`.
LOST_STDS = 7.0
#: After an hour unwatched, in which the cell may have been charged, one window beyond this is enough.
#: As much again is added for each C-rate, since a load that begins is where the map errs most.
WAKE_STDS = 3.0
#: The share of the known ageing that a fresh start keeps.
AGE_KEPT = 0.9
#: `soc_std` grows with the map's error over this time.
MISFIT_S = 300.0

# The sensors.
NO_OFFSET_STD = 0.0004
#: A rest of this length has half of `REST_OFFSET_ODDS`.
REST_OFFSET_S = 100.0
#: A current that varies less than this within a window is steady.
STEADY_LOAD_STD = 0.02
#: The voltage's noise is tracked. Above `MAX_NOISE_V` the signal is taken for broken.
FIRST_NOISE_V, MIN_NOISE_V, MAX_NOISE_V, NOISE_RATE = 0.003, 0.0005, 0.1, 0.02
GATE_STDS, MIN_GATE_V = 5.0, 0.02
MAX_HOLD_S = 15.0
#: After a spike of this size, pulses that look like it are suspect for this long.
MIN_SPIKE_LOAD, WARY_S = 1.0, 300.0

# Beyond the ranges of training. This far beyond, in load, volts and kelvin, the map is little help.
NOVELTY_SCALES = np.array([2.0, 0.1, 5.0])
#: For each unit of novelty: the map's error in volts and as a share of the overpotential, and `soc_std`.
NOVEL_ERROR_V, NOVEL_SHARE, NOVEL_STD = 0.002, 0.1, 0.01

"""The constants of `fusion`'s filter, the same for every cell. Its C twin gets them from here.

What is a property of a cell comes from training, and is in `map.py`. A load or an offset is a C-rate, and a
fade or a resistance is a share of the trained value. A gain multiplies an error that training measured.
"""

import numpy as np

# ---- Chosen on measured and simulated cells. `python benchmarks/fusion_constants.py` searches for them. ----

#: The map's error that follows quick changes of load.
FAST_GAIN = 4.5
#: Its error over minutes, and the change of SOC over which that stays alike. A window is about as long.
MEDIUM_GAIN = 1.3
MEDIUM_SOC = 0.0035
#: Its lasting error: with the overpotential, with an unusual sustained load, and with what training could
#: not see. It stays alike over `LASTING_SOC`.
OVERPOTENTIAL_GAIN = 0.65
SUSTAINED_GAIN = 3.2
UNSEEN_GAIN = 0.2
LASTING_SOC = 0.08
#: For each unit of novelty, the map's error as a share of the overpotential.
NOVEL_SHARE = 0.18
#: The map is linearised over at least this much SOC to each side.
MIN_REACH = 0.012
#: The error of a held current, as a share of its next change.
HOLD_SHARE = 0.26
#: A start is less likely to be from rest as its load grows beyond this.
RESTED_LOAD = 0.13
#: How long a cell that starts from rest has been resting.
PARKED_S = 2500.0
#: Each filter starts this many times wider than its slice of SOC.
SLICE_GAIN = 5.0
#: `soc_std` over the filter's own deviation, and its floor for each unit of the map's relative error.
STD_GAIN = 1.25
MIN_STD_GAIN = 0.035

#: The names of the constants above.
CHOSEN = tuple(name for name in list(globals()) if name.isupper())

# ---- Set by judgement, and checked on the same cells. ----

# Priors.
#: The odds of what is usually so: a sensor has no offset, the resistance is as known, a small load is a rest.
LIKELY_ODDS = 50.0
#: The odds that the capacity is as known, and that a rested cell is full.
SAME_CAPACITY_ODDS, FULL_ODDS = 1000.0, 3.0
#: How closely "as known" holds, as a share of the spreads in the options.
NARROW_SHARE = 0.02
#: The fade that comes with each unit of resistance, and the share of the known age that a fresh start keeps.
FADE_BY_RESISTANCE, AGE_KEPT = 0.2, 0.9
#: The spreads of an SOC that the host gives and of a full cell's.
GIVEN_STD, FULL_STD = 0.02, 0.002

# Process noise.
#: The offset and the resistance wander over these times, and the fade over this many discharges.
OFFSET_S, RESISTANCE_S, FADE_SOC = 1e7, 1e6, 3000.0
#: The spread of an unmeasured drain, in SOC a day.
DRAIN_STD = 0.01

# Measurement noise.
#: The voltage's noise until it is learned, the rate of that learning for each sample, and the least error.
NOISE_V, NOISE_RATE, MIN_ERROR_V = 0.0025, 0.02, 0.0003
#: Student's t for the voltage.
DEGREES_OF_FREEDOM = 7.0
#: The spread of the time by which the voltage lags the current.
SKEW_STD_S = 0.5
#: The error of half the hysteresis, where training never saw a charge.
HYSTERESIS_ERROR_V = 0.004
#: This far beyond the ranges of training, in load, volts and kelvin, is one unit of novelty.
NOVELTY_SCALES = np.array([2.0, 0.1, 5.0])
#: The first windows are short, and they grow long while little charge moves.
FIRST_WINDOW_S, LONG_WINDOW_S = 3.0, 60.0

# Diagnosis.
#: A voltage that misses by this many deviations is a spike. If that goes on, the filters are lost.
GATE_STDS = 6.0
#: The share of a change that a sound map or sensor may get wrong.
ERROR_SHARE = 0.25
#: A current that jumps by more than this and comes back is a spike.
MIN_SPIKE_LOAD = 1.0
#: The most that a cell's resistance changes within minutes, as a factor.
MAX_GAIN_CHANGE = 1.55
#: Smaller steps in voltage are no shift. Larger ones in temperature are a fault.
MIN_SHIFT_V, MAX_STEP_K = 0.1, 10.0
#: A trial has this many samples, and this many bad ones make a fault. The usual gain is a mean of so many.
TRIAL_SAMPLES, VOTES, MAX_TRIALS = 8, 3, 20
#: Below this SOC, the resistance climbs too fast for a test.
EMPTY_SOC = 0.15
#: What a fault adds to `soc_std`. A unit of novelty adds half of it.
FAULT_STD = 0.02

# ---- Sizes, which bound the memory and the work of a step. ----

#: The slices of SOC for each main origin, the steps of the search for them, and its forecasts.
SLICES, SEARCH_STEPS, SEARCH_KNOTS = 4, 50, 5
FILTERS_A_SAMPLE = 3
#: A filter is dropped below this chance, or within this many deviations of its neighbour.
MIN_CHANCE, MERGING_STDS = 1e-5, 0.4

"""Checks on the channels that measure the cells' voltages. `pack_channels.h` is its twin.

A channel's residual is its reading less the mean cell's voltage, and less what its resistance explains.
"""

from typing import Any, NamedTuple

import numpy as np

from ....core.documents import Floats

#: The states of a channel. From `DROPPED` on it has failed.
UNWIRED, SOUND, DROPPED, STUCK, JUMPED = range(5)
#: No working cell is outside these shares of the lowest and the highest voltage in training.
PLAUSIBLE_SHARES = np.array([0.6, 1.15])
#: A residual that grows by more than this between two readings has jumped.
JUMP_V = 0.06
#: A reading is stale once the pack's voltage for a cell has moved by `STALE_V` without it. It is left behind
#: once that has moved by `STUCK_V`, or twice that if it is restless, or the other cells by a third.
#: It is stuck after `STUCK_CHANGES` such values of the pack's voltage: more than a slow bus has in a frame.
STALE_V, STUCK_V, STUCK_CHANGES = 0.003, 0.03, 12


class Channels(NamedTuple):
    """What is remembered of each channel."""

    state: Any
    reading_v: Floats
    #: The mean cell's voltage when the reading last changed, and how often it was left behind since.
    mean_then_v: Floats
    changes: Any
    #: The residual of the last sound reading, and whether the next one must follow on from it.
    residual_v: Floats
    has_residual: Any


class Context(NamedTuple):
    """What the checks of one sample share."""

    #: The pack's voltage for each cell in series, and whether that is a new and sound value.
    mean_v: float
    mean_has_changed: bool
    #: Its recent steps. Channels that are read in turn differ by that.
    swing_v: float
    #: Whether the residuals are from the other cells' voltages, and not from the pack's.
    each_cell: bool


def unwired_channels(count: int) -> Channels:
    """Return `count` channels that have given no reading yet."""
    zeros, whole = np.zeros(count), np.zeros(count, int)
    return Channels(whole + UNWIRED, zeros, zeros, whole, zeros, np.zeros(count, bool))


def plausible(readings_v: Floats, trained_v: Floats) -> Any:
    """Return whether a cell can have each voltage. `trained_v` holds the least and greatest in training."""
    low_v, high_v = PLAUSIBLE_SHARES * trained_v
    return (readings_v >= low_v) & (readings_v <= high_v)


def after_sleep(channels: Channels) -> Channels:
    """Let the next readings be anywhere, as the cells may have been charged. A jump is not forgotten."""
    return channels._replace(has_residual=channels.has_residual & (channels.state == JUMPED))


def checked(
    channels: Channels,
    shared: Context,
    readings_v: Floats,
    is_plausible: Any,
    residual_v: Floats,
    apart_v: Floats,
) -> Channels:
    """Return the channels after one reading of each.

    Args:
        channels: The channels before.
        shared: What holds for all of them.
        readings_v: Each channel's reading in V.
        is_plausible: Whether a cell can have that voltage.
        residual_v: Each channel's residual in V.
        apart_v: The residual in V that each cell's filter expects of its SOC.
    """
    state, last_v = channels.state.copy(), channels.residual_v
    is_new = is_plausible & (readings_v != channels.reading_v)
    # A move toward what is expected is no jump. A cell far from the others may be at a steep end.
    growth_v = np.maximum(residual_v - np.maximum(last_v, apart_v), np.minimum(last_v, apart_v) - residual_v)
    gate_v = JUMP_V + np.abs(last_v) / 2.0 + np.where(state == JUMPED, 0.0, shared.swing_v)
    has_jumped = channels.has_residual & (growth_v > gate_v)
    is_behind = np.abs(shared.mean_v - channels.mean_then_v) > STUCK_V + min(shared.swing_v, STUCK_V)
    if shared.each_cell:
        is_behind |= growth_v > STUCK_V / 3.0
    is_behind &= shared.mean_has_changed & is_plausible & (state == SOUND)
    changes = np.where(is_new, 0, channels.changes + is_behind)
    state[(state == SOUND) & (changes == STUCK_CHANGES)] = STUCK
    state[is_new] = np.where(has_jumped, JUMPED, SOUND)[is_new]
    state[~is_plausible & ((state != UNWIRED) | (readings_v != 0.0))] = DROPPED
    is_taken = is_new & ~has_jumped
    return Channels(
        state,
        np.where(is_plausible, readings_v, 0.0),
        np.where(is_new, shared.mean_v, channels.mean_then_v),
        changes,
        np.where(is_taken, residual_v, last_v),
        channels.has_residual | is_taken,
    )


def is_fresh(channels: Channels, mean_v: float) -> Any:
    """Return whether each channel's reading is fit to learn from."""
    return (channels.state == SOUND) & (np.abs(mean_v - channels.mean_then_v) <= STALE_V)

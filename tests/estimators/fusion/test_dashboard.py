"""What a driver and an inspector see: `display_soc` and `soce`."""

import numpy as np
import pytest

from socfmu.estimators import Runtime
from socfmu.logs import InputError

from .cells import LFP, NMC, cycled, discharge, noisy
from .packs import pack_log, pack_model, played, true_socs, uneven_drive


def test_the_display_falls_smoothly_from_a_start_on_a_flat_curve(run):
    log = noisy(cycled(LFP, discharge(LFP, 20, 0.58), soc=0.6))
    shown = run(log, "lfp").display_soc
    steps = shown.diff()[60:]
    assert steps.abs().max() <= 0.005
    assert (steps[log.current_a > 0] <= 0).all()
    assert shown.iloc[-1] == pytest.approx(log.soc.iloc[-1], abs=0.03)


def test_the_display_follows_the_first_cell_to_be_empty_within_the_window():
    found = played(uneven_drive(), soc_window_min=0.1, soc_window_max=0.9)
    wanted = ((found.usable_soc - 0.1) / 0.8).clip(0, 1)
    assert (found.display_soc - wanted).abs().max() < 0.02
    assert (found.display_soc.iloc[0], found.display_soc.iloc[-1]) == (1.0, 0.0)


def test_the_display_is_full_when_the_first_cell_is():
    log = pack_log(np.append(0.0, np.full(2000, -0.3)), np.linspace(0.88, 0.95, 8))
    log = log.iloc[: np.argmax(true_socs(log).max(1) > 0.998)]
    found = played(log)
    assert found.soc.iloc[-1] < 0.98
    assert found.display_soc.iloc[-1] == 1.0
    assert found.display_soc.diff()[1:].between(0, 0.005).all()


def test_the_display_shows_a_charge_that_it_slept_through():
    before, after = (pack_log(np.append(0.0, np.full(99, 0.1)), soc) for soc in (0.3, 0.9))
    log = before.reindex(range(200)).fillna(after.set_axis(range(100, 200)))
    log["time_s"] = np.where(log.index < 100, log.index, log.index + 30_000.0)
    assert played(log.assign(asleep=log.index == 100)).display_soc.iloc[-1] == pytest.approx(0.9, abs=0.03)


def test_an_empty_window_is_refused():
    with pytest.raises(InputError, match="soc_window_min must be below soc_window_max"):
        Runtime(pack_model(False), soc_window_min=0.6, soc_window_max=0.4)


@pytest.mark.parametrize(("capacity", "resistance"), [(1.0, 1.0), (0.8, 1.5)])
def test_soce_is_the_share_of_a_new_packs_energy(capacity, resistance):
    def delivered(log):
        log = log.iloc[: np.argmax(true_socs(log).min(1) < 0.0)]
        return log, (log.current_a * log.voltage_v).sum()

    current_a = discharge(NMC, 20, 1.05)
    (_, new), (log, aged) = (
        delivered(pack_log(current_a, 1.0, *one)) for one in ((), (capacity, resistance))
    )
    assert played(log).soce.iloc[-1] == pytest.approx(aged / new, abs=0.03)

"""`replay` in its compiled form, against NumPy."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from socfmu.core import libraries
from socfmu.estimators import Runtime, replay
from socfmu.logs import InputError


@pytest.fixture
def no_numpy_steps(monkeypatch):
    return lambda: monkeypatch.setattr(Runtime, "step", lambda *_: pytest.fail("NumPy took a step"))


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("SOCFMU_CACHE", str(tmp_path))
    monkeypatch.delenv("SOCFMU_COMPILE", raising=False)
    monkeypatch.setattr(libraries, "_loaded", {})
    return tmp_path


@pytest.mark.parametrize("name", ["kelm", "fusion"])
def test_the_compiled_form_agrees_with_numpy(trained, unseen_log, no_numpy_steps, monkeypatch, name):
    monkeypatch.setattr("socfmu.estimators.playback._COMPILED_BLOCK", 70)
    log = unseen_log.iloc[:200].assign(asleep=lambda log: log.time_s.between(60, 90))
    log = log.assign(
        current_a=-4 * log.current_a, voltage_v=3 * log.voltage_v, soc=log.soc.mask(log.index % 2 == 0)
    )
    log.loc[[20, 120], "voltage_v"] = math.nan, 0.0
    arguments = {
        "learn": True,
        "initial_soc": 0.9,
        "cells_series": 3,
        "cells_parallel": 2,
        "capacity_ah": 6.0,
        "discharge_positive": False,
        "power_horizon_s": 30.0,
        "cell_voltage_min_v": 3.1,
        "cell_voltage_max_v": 4.25,
        "initial_soh": 0.95,
        "initial_resistance_factor": 1.1,
        "initial_current_offset_a": 0.05,
    }
    expected = replay(trained(name), log, outputs="all", compiled=False, **arguments)
    no_numpy_steps()
    compiled = replay(trained(name), log, outputs="all", compiled=True, **arguments)
    pd.testing.assert_frame_equal(compiled, expected, rtol=1e-9, atol=1e-9)


def test_energy_and_power_come_only_on_request(trained, unseen_log):
    usual, whole = (replay(trained("fusion"), unseen_log.iloc[:20], outputs=one) for one in (None, "all"))
    slow = ["energy_remaining", "discharge_power_limit", "charge_power_limit"]
    slow += ["discharge_current_limit", "charge_current_limit", "soce"]
    assert usual.equals(whole.drop(columns=slow))
    assert (whole[slow[:2]] > 0).all(axis=None)


def test_it_compiles_only_once_that_saves_time(trained, unseen_log, empty_cache, no_numpy_steps):
    model = replace(trained("fusion"))
    replay(model, unseen_log.iloc[:50])
    assert not list(empty_cache.iterdir())
    no_numpy_steps()
    assert len(replay(model, unseen_log.assign(time_s=5 * unseen_log.time_s))) == len(unseen_log)
    libraries._loaded.clear()
    assert len(replay(replace(model), unseen_log.iloc[:5])) == 5  # from the cache, as in a new process


def test_a_damaged_cache_or_no_compiler_costs_only_time(trained, unseen_log, empty_cache, monkeypatch):
    def run():
        libraries._loaded.clear()
        return replay(replace(trained("coulomb")), unseen_log.iloc[:50], compiled=True).soc

    expected = run()
    (entry,) = empty_cache.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-99])
    assert run().equals(expected)
    entry.unlink()
    monkeypatch.setattr("socfmu.core.compiler.package_folder", lambda _name: empty_cache)
    np.testing.assert_allclose(run(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda log: log.iloc[::-1], {}, "row 1: the step must be finite and not negative"),
        (lambda log: log.drop(columns="voltage_v"), {}, "lacks voltage_v"),
        (lambda log: log.drop(columns="soc"), {"learn": True}, "lacks soc"),
        (lambda log: log, {"outputs": ["soc_st"]}, "Did you mean 'soc_std'"),
    ],
)
def test_bad_input_is_named(trained, unseen_log, change, arguments, message):
    with pytest.raises(InputError, match=message):
        replay(trained("fusion"), change(unseen_log), **arguments)

import numpy as np
import pytest

from socfmu.vehicle import load_cell, simulate_cell


@pytest.fixture(scope="session")
def drive():
    """Gives a labelled drive of a simulated 3 Ah cell between two SOCs, with a row every 5 s."""

    def make(first_soc, last_soc, seed=0, cell="nmc", temperature_c=25.0, name=None):
        rng, rows = np.random.default_rng(seed), 3 * round(250 * abs(first_soc - last_soc))
        current = np.append(0.0, np.repeat(rng.uniform(-0.8, 2.0, rows // 3), 3) + 0.3)
        current[1:] += (first_soc - last_soc) * 3 * 3600 / 5 / rows - current[1:].mean()
        current[1:] += 2 * (current[1:] - current[1:].mean())
        cell = load_cell(cell).scaled(3.0) if isinstance(cell, str) else cell
        log = simulate_cell(
            cell, 5.0 * np.arange(rows + 1), current, first_soc, temperature_c, 2 * (first_soc == 1) - 1
        )
        log["voltage_v"] += rng.normal(0, 0.001, len(log))
        log.attrs["name"] = name or f"from {first_soc:g} to {last_soc:g}"
        return log

    return make

import functools
import gc
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from socfmu.cli import main
from socfmu.core.compiler import this_platform
from socfmu.estimators import train
from socfmu.fmu_src.python_backend import contents
from socfmu.vehicle import load_cell, simulate_cell

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
gc.set_threshold(20_000)
# The workers inherit this. Each has one core, so more threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Keep the garbage collector from going through the imported modules again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _skip_the_python_back_end_where_it_cannot_run():
    """pythonfmu has no binary for macOS. A test that builds a Python FMU there is skipped."""
    with pytest.MonkeyPatch.context() as patch:
        if this_platform() not in contents._binaries():
            patch.setattr(
                contents, "_binaries", lambda: pytest.skip("pythonfmu has no binary for this machine")
            )
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of measured data."""
    folder = os.environ.get("SOCFMU_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SOCFMU_DATA does not name a folder of measured data")
    return Path(folder).resolve()


@pytest.fixture
def socfmu(capsys):
    """Call the command line in this process; gives `code`, `out` and `err`."""

    def call(*words):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return call


def _drive(seed, temperature_c):
    rng = np.random.default_rng(seed)
    current = np.repeat(rng.uniform(-3.0, 17.0, 120) * (rng.random(120) > 0.1), 10)
    current[:5] = 0.0
    current *= 0.8 * 3.0 * 3600 / current.sum()
    log = simulate_cell(load_cell("nmc").scaled(3.0), np.arange(1200.0), current, 0.98, temperature_c)
    log.attrs["name"] = f"drive{seed}.csv"
    return log


@pytest.fixture(scope="session")
def cell_logs():
    """Three labelled drives of a simulated 3 Ah cell, of 1200 rows each. Do not change them."""
    return [_drive(seed, temperature_c) for seed, temperature_c in enumerate((22.0, 26.0, 30.0))]


@pytest.fixture(scope="session")
def unseen_log():
    """A fourth drive of that cell, which no fixture trains on."""
    return _drive(3, 25.0)


@pytest.fixture(scope="session")
def trained(cell_logs):
    """Gives an estimator's model with default options, fitted once to `cell_logs`."""
    return functools.cache(lambda name: train(name, cell_logs, 3.0, hold_back=False))

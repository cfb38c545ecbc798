"""`fusion`'s current limits over the true ones of PyBaMM's Chen2020, which lie far beyond those of training.

The model learns from 25 of the default car's drives, run on that cell. A true limit is the largest current
that the rested Doyle-Fuller-Newman model holds for 10 s within its voltage limits. Takes about two minutes.
"""

import numpy as np
import pandas as pd
import pybamm

from socfmu.estimators import Runtime, train
from socfmu.vehicle import training_drives

CAPACITY_AH, PARALLEL, HORIZON_S = 5.153, 8, 10.0


def cell_at(soc: float, current_a: object) -> pybamm.Simulation:
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(soc)
    values["Current function [A]"] = current_a
    return pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values)


def driven(drive: pd.DataFrame) -> pd.DataFrame:
    """Return the cell's log under a drive's current, until it reaches a voltage limit."""
    time_s, current_a = drive.time_s.to_numpy(), drive.current_a.to_numpy() / PARALLEL
    soc = min(float(drive.soc.iloc[0]), 0.95)
    solved = cell_at(soc, pybamm.Interpolant(time_s, current_a, pybamm.t)).solve(
        time_s[[0, -1]], t_interp=time_s
    )
    columns = {
        "time_s": solved.t,
        "current_a": solved["Current [A]"].entries,
        "voltage_v": solved["Voltage [V]"].entries,
        "soc": soc - solved["Discharge capacity [A.h]"].entries / CAPACITY_AH,
    }
    return pd.DataFrame(columns).iloc[:-1].assign(temperature_c=25.0)


def true_limit_a(cell: pybamm.Simulation, sign: float) -> float:
    low_a, high_a = 0.0, 128.0
    for _ in range(9):
        tried_a = (low_a + high_a) / 2
        try:
            lasted_s = cell.solve([0, HORIZON_S], inputs={"Current function [A]": sign * tried_a}).t[-1]
        except pybamm.SolverError:
            lasted_s = 0.0
        low_a, high_a = (tried_a, high_a) if np.isclose(lasted_s, HORIZON_S) else (low_a, tried_a)
    return low_a


def main() -> None:
    drives = [driven(drive) for drive in training_drives()[:100:4]]
    model = train("fusion", drives, CAPACITY_AH, hold_back=False)
    print(f"The largest current in training is {model.ranges['current_a'][1]:.0f} A.\n")
    print("| SOC | Discharge, A | True | Charge, A | True |\n| ---: | ---: | ---: | ---: | ---: |")
    for soc in (0.8, 0.5, 0.3, 0.15):
        cell, runtime = (
            cell_at(soc, "[input]"),
            Runtime(model, cell_voltage_min_v=2.5, cell_voltage_max_v=4.2),
        )
        rested_v = cell.solve([0, 1], inputs={"Current function [A]": 0.0})["Voltage [V]"].entries[0]
        runtime.step(120.0, 0.0, rested_v)
        limits_a = runtime.read(["discharge_current_limit", "charge_current_limit"])
        pairs = (
            f"{a:.1f} | {true_limit_a(cell, sign):.1f}" for a, sign in zip(limits_a, (1, -1), strict=True)
        )
        print(f"| {soc} | {' | '.join(pairs)} |", flush=True)


if __name__ == "__main__":
    main()

"""One WLTC of the vehicle beside the Rust core of FASTSim 2.1.5, in CPU time. See fastsim2.py.

FASTSim 3, which is slower, is timed too, and its consumption is set beside ours. The C host needs Linux
and gcc, and counts the time on the clock.
"""

import statistics
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import fmpy
from fastsim2 import Peer

from socfmu.core.compiler import package_folder
from socfmu.fmu_src import export_vehicle
from socfmu.fmu_src.car.ports import CAR_REFERENCES
from socfmu.vehicle import Car, Cycle, load_cycle, load_vehicle, simulate

TIME_TASK = 4
ROUNDS, RUNS = 11, 5


def peer_vehicle() -> Any:
    """Return FASTSim 3's Renault Zoe, whose road values are our default car's, at 1700 kg."""
    import fastsim

    data = fastsim.Vehicle.from_resource("2022_Renault_Zoe_ZE50_R135.yaml").to_dict()
    data["mass_kilograms"] = 1700.0
    data["chassis"].update(mass_kilograms=None, glider_mass_kilograms=None, cargo_mass_kilograms=None)
    for part in ("res", "em", "transmission"):
        data["pt_type"]["BEV"][part]["mass_kilograms"] = None
    data["pt_type"]["BEV"]["mass_kilograms"] = None
    vehicle = fastsim.Vehicle.from_dict(data)
    vehicle.set_save_interval(None)  # Its quickest: it keeps no log, where we do.
    return vehicle


def peer_cycle(name: str) -> Any:
    import fastsim

    log = simulate(name).log
    return fastsim.Cycle.from_dict(
        {"time_seconds": log["time_s"].tolist(), "speed_meters_per_second": log["target_speed_m_s"].tolist()}
    )


def peer_run(vehicle: Any, cycle: Any) -> Any:
    import fastsim

    drive = fastsim.SimDrive(vehicle, cycle)
    drive.run()
    return drive


def cpu_ms(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return 1e3 * (time.process_time() - start)


@contextmanager
def fmu_in_c_host(speeds: list[float]) -> Iterator[Callable[[], float]]:
    """Yield a function that gives the ms in which the tests' C host sets, steps and reads the car's FMU."""
    with tempfile.TemporaryDirectory() as name:
        folder, host = Path(name), Path(__file__).parents[1] / "tests" / "fmu_src" / "host.c"
        headers = f"-I{package_folder('fmpy') / 'c-code'}"
        subprocess.run(["gcc", "-O2", headers, host, "-o", folder / "host", "-ldl", "-pthread"], check=True)
        path = export_vehicle("default", folder / "car.fmu")
        library, guid = (
            Path(fmpy.extract(path, folder / "car"), "binaries/linux64/car.so"),
            fmpy.read_model_description(path).guid,
        )
        job = struct.pack(
            "1024s64s1024s3q2I",
            bytes(library),
            guid.encode(),
            b"",
            TIME_TASK,
            len(speeds),
            RUNS,
            CAR_REFERENCES["soc"],
            0,
        )
        job += b"".join(struct.pack("4d", 1.0, speed, 0.0, 0.0) for speed in speeds)
        yield (
            lambda: (
                1e3
                * len(speeds)
                * struct.unpack("2d", subprocess.check_output(folder / "host", input=job))[0]
            )
        )


def print_times(has_fastsim_3: bool) -> None:
    car, speeds = load_vehicle(), simulate("wltc").log["target_speed_m_s"].tolist()
    spread = load_vehicle(car, {"pack.capacity_spread": 0.02})

    heated = load_vehicle(car, {"thermal": {"pack_heater_w": 5000}})

    def stepped() -> object:
        scripted = Car(car)
        for speed in speeds[1:]:
            scripted.step(speed)
        return scripted.trip()

    cases: dict[str, Callable[[], object]] = {
        "`simulate`": lambda: simulate("wltc", car),
        "The same at −10 °C, with a new mass each run": lambda: simulate(
            "wltc", load_vehicle(car, {"mass_kg": 1980}), ambient_c=-10
        ),
        "`simulate` at −10 °C": lambda: simulate("wltc", car, ambient_c=-10),
        "The same with heat for cabin and pack": lambda: simulate("wltc", heated, ambient_c=-10),
        "`Car.step`": stepped,
        "`simulate` with a `control`": lambda: simulate("wltc", car, control=lambda row: 1e5 * row.soc),
        "`simulate` with the true values": lambda: simulate("wltc", car, truth=True),
        "`simulate` with a spread among 96 groups": lambda: simulate("wltc", spread),
    }
    if has_fastsim_3:
        vehicle, wltc = peer_vehicle(), peer_cycle("wltc")
        cases["FASTSim 3"] = lambda: peer_run(vehicle, wltc)
    with (
        Peer() as peer,
        fmu_in_c_host(speeds) as fmu_ms,
    ):  # The cases take turns, so that a busy machine slows them alike.
        rounds = [
            [min(peer.call("cpu_ms", speeds, RUNS)), fmu_ms()]
            + [min(cpu_ms(work) for _ in range(RUNS)) for work in cases.values()]
            for _ in range(ROUNDS)
        ]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    print("| One WLTC | CPU time, ms | Ratio |\n| --- | ---: | ---: |")
    for label, median in zip(
        ["FASTSim 2.1.5, `RustSimDrive`", "The car's FMU in a C host", *cases], medians, strict=True
    ):
        print(f"| {label} | {median:.2f} | {median / medians[0]:.2f} |")


def print_week() -> None:
    legs = [load_cycle("wltc"), load_cycle("wltc"), Cycle.charge(power_w=11e3, to_soc=0.9)]
    rested = [legs[0], Cycle.rest(9 * 3600), *legs[1:], Cycle.rest(13 * 3600)]
    weeks = [Cycle.chain(*day).repeated(7) for day in (rested, legs)]
    runs = [partial(simulate, week, initial_soc=0.9, every_row=False) for week in weeks]
    rounds = [[cpu_ms(run) for run in runs] for _ in range(ROUNDS * RUNS)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    print(
        f"\nA week with 22 hours of rest a day: {times[0]:.0f} ms, {times[0] / times[1]:.2f} of one without."
    )


def print_consumption() -> None:
    print("\n| kWh/100 km at the terminals | socfmu | FASTSim 3 | Ratio |\n| --- | --- | --- | --- |")
    for name in ("wltc", "nedc"):
        state = peer_run(peer_vehicle(), peer_cycle(name)).to_dict()["veh"]["pt_type"]["BEV"]["res"]["state"]
        theirs = state["energy_out_electrical_joules"] / 36 / load_cycle(name).distance_m
        ours = simulate(name).consumption_kwh_100km
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.3f} |")


if __name__ == "__main__":
    print_times(has_fastsim_3 := find_spec("fastsim") is not None)
    print_week()
    if has_fastsim_3:
        print_consumption()

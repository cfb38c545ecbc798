"""The car's FMU in PyFMI and OMSimulator, and a whole system in OMSimulator. They are too large for CI:

micromamba create -y -p /tmp/hosts -c conda-forge pyfmi openmodelica
python tests/fmu_src/other_hosts.py /tmp/hosts/bin/python /tmp/hosts/bin/OMSimulator
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from socfmu.estimators import train
from socfmu.fmu_src import export_vehicle
from socfmu.fmu_src.car.system import export_system
from socfmu.vehicle import load_vehicle, simulate, training_drives

IN_PYFMI = """
import sys
from pyfmi import load_fmu
car = load_fmu("car.fmu")
car.set("mass_kg", float(sys.argv[1]))
car.setup_experiment()
car.initialize()
for time_s, speed in enumerate(sys.stdin):
    car.set("target_speed", float(speed))
    assert car.do_step(time_s, 1.0) == 0
print(float(car.get("soc")[0]))
"""


def main(python, simulator, folder):
    export_vehicle("default", folder / "car.fmu")
    fusion = train("fusion", training_drives(count=20), 20.0, cells_series=96, cells_parallel=2)
    errors = {}
    for mass_kg in (1700, 1980):
        log = simulate("wltc", load_vehicle(overrides={"mass_kg": mass_kg})).log
        speeds, soc = "\n".join(map(str, log["target_speed_m_s"][1:])), log["soc"].iloc[-1]
        words = [python, "-I", "-c", IN_PYFMI, str(mass_kg)]
        answer = subprocess.check_output(words, input=speeds, cwd=folder, text=True)
        errors[f"PyFMI, {mass_kg} kg"] = abs(float(answer) - soc)

        export_system(fusion, "default", folder / "system.ssp", parameters={"mass_kg": mass_kg})
        subprocess.run([simulator, "system.ssp", "--resultFile=result.csv"], cwd=folder, check=True)
        last = pd.read_csv(folder / "result.csv").iloc[-1]
        errors[f"OMSimulator, {mass_kg} kg"] = abs(last["socfmu.system.car.soc"] - soc)
        assert abs(last["socfmu.system.estimator.soc"] - soc) < 0.01
    for label, error in errors.items():
        print(f"{label}: the SOC after WLTC is {error:.1g} from that of `simulate`.")
    assert max(errors.values()) < 1e-6


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(sys.argv[1], sys.argv[2], Path(name))

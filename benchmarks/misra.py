"""cppcheck's MISRA addon on the controller exports of `fusion` and `ekf`. It takes about a minute.

Prints the findings by rule, and exits with 1 if one breaks a rule that is neither advisory nor a deviation.
"""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from socfmu.estimators import train
from socfmu.fmu_src import export_c
from socfmu.vehicle import simulate

#: The advisory rules among those that the addon has found here.
ADVISORY = "2.3 2.4 2.5 2.7 8.7 8.9 11.4 11.5 12.1 12.3 13.3 13.4 15.4 15.5 17.8 18.4 18.5 19.2 20.1".split()  # noqa: SIM905
COMMAND = "cppcheck -q --addon=misra --std=c99 --enable=style -DBMS_SOC_INSTANCES=1"


def breaches(folder: Path) -> list[str]:
    """Return the lines of the export in `folder` that break a mandatory or required rule."""
    command = [*COMMAND.split(), "--suppressions-list=bms_misra.txt", "--template={id} {file}:{line} {code}"]
    command += ["bms.c", "bms_test.c"]
    said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    found = re.findall(r"misra-c2012-([\d.]+) (.*)", said)
    if not found:
        sys.exit(f"The addon did not run:\n{said}")
    print(dict(Counter(rule for rule, _ in found)))
    return [f"{rule} {line}" for rule, line in found if rule not in ADVISORY]


def main() -> int:
    log, wrong = simulate("wltc").log, []
    for name, per_cell in (("ekf", False), ("fusion", False), ("fusion", True)):
        model = train(name, log, 20.0, cells_series=96, cells_parallel=2, hold_back=False)
        with tempfile.TemporaryDirectory() as folder:
            export_c(model, folder, name="bms", precision="single", per_cell=per_cell)
            print(f"{name}{' with --per-cell' if per_cell else ''}: ", end="")
            wrong += breaches(Path(folder))
    print(*wrong, f"{len(wrong)} findings of a mandatory or required rule.", sep="\n")
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())

"""`fusion` with a failed sensor, on four measured drives of each of five cells. It needs SOCFMU_DATA.

Shares are of the time after the onset, in per cent. docs/evaluate.md defines the conditions and the figures.
"""

import pandas as pd
from tracks import CONDITIONS, TRACKS, files

from socfmu.core.progress import notices
from socfmu.estimators import train
from socfmu.scenarios import evaluate
from socfmu.scenarios.stress import FAILURES

DRIVES = {
    "lg_drives": "lg_hg2/test/*0degC_US06*",
    "calce_20r": "calce_20r/test",
    "panasonic": "panasonic/test/*0degC_HWFET*",
    "a123_26650": "a123_26650/test/A*",
    "plett_a123": "plett_a123/test/D*",
}
MAX_LOGS, MAX_ROWS = 4, 12_000


def replays_of(name: str) -> pd.DataFrame:
    """Return the figures of each replay of one track's drives."""
    model = train("fusion", files(TRACKS[name].training), TRACKS[name].capacity_ah, hold_back=False)
    logs = [pd.read_csv(path).iloc[:MAX_ROWS] for path in files(DRIVES[name])[:MAX_LOGS]]
    sound = [one for one in CONDITIONS if one != "glitches"]
    return evaluate(model, logs, stress=[*sound, *FAILURES], by_time=True).metrics.assign(track=name)


def main() -> None:
    notices.disabled = True
    replays = pd.concat(map(replays_of, DRIVES))
    is_broken = replays.condition.isin(list(FAILURES))
    print("| Fault | Median delay, s | Misled | Unsafe | RMSE |\n| --- | ---: | ---: | ---: | ---: |")
    for fault, own in replays[is_broken].groupby("condition", sort=False):
        shares = 100 * own.groupby("track")[["misled_share", "unsafe_share", "rmse"]].mean().mean()
        print(f"| {fault} | {own.fault_delay_s.median():.0f} | {' | '.join(f'{x:.1f}' for x in shares)} |")
    alarms = 100 * replays[~is_broken].groupby("track").false_alarm_share.mean()
    print("", "False alarms, %:", alarms.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()

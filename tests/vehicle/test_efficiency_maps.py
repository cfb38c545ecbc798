import numpy as np
import pandas as pd
import pytest

from socfmu.core.errors import InputError
from socfmu.vehicle import Cycle, Vehicle, load_vehicle, simulate
from socfmu.vehicle.efficiency_maps import read_efficiency_map

LIST = (
    "speed_rpm,torque_nm,efficiency\n"
    "1000,50,0.82\n1000,150,0.84\n1000,250,0.8\n4000,50,0.91\n4000,150,0.93\n9000,50,0.9\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "map.csv").write_bytes(text.encode(encoding))
        return read_efficiency_map(tmp_path / "map.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        LIST,
        LIST + "9000,150,\n9000,250,0\n4000,250,NaN\n0,50,0\n1000,0,0\n\n# end\n",
        "Bench 4\r\n\r\nWirkungsgrad [%];Drehzahl [1/min];Drehmoment [Nm]\r\n"
        "82,0;1000;50\r\n84,0;1000;150\r\n80,0;1000;250\r\n91,0;4000;50\r\n93,0;4000;150\r\n90,0;9000;50\r\n",
        "n\tT\teta\nrpm\tNm\t-\n" + LIST.partition("\n")[2].replace(",", "\t"),
        LIST.replace("speed_rpm,torque_nm", "Motor Speed,Torque (N·m)"),
        LIST.replace("efficiency", "Combined Efficiency"),
        LIST.replace("efficiency", "eta_total"),
        "Nm \\ rpm,0,1000,4000,9000\n0,0,0,0,0\n50,0,82,91,90\n150,0,84,93,\n250,0,80,-,N/A\n",
        "Motor A\n\n;50;150;250\n1000;0,82;0,84;0,8\n4000;0,91;0,93;\n9000;0,9;;\n",
        ",,,Speed,\n,,1000,4000,9000\nTorque,50,82,91,90\n,150,84,93,\n,250,80,,\n",
        ",1000 rpm,4000 rpm,9000 rpm\n250,80%,,\n150,84%,93%,\n50,82%,91%,90%\n",
    ],
)
def test_a_map_is_read_as_people_write_it(text, read):
    given = read(text, "cp1252")
    np.testing.assert_allclose(given.speed_rad_s * 30 / np.pi, [1000, 4000, 9000])
    assert given.torque_nm.tolist() == [-250, -150, -50, 50, 150, 250]
    known = given.efficiency[[3, 4, 5, 3, 4, 3], [0, 0, 0, 1, 1, 2]]
    np.testing.assert_allclose(known, [0.82, 0.84, 0.8, 0.91, 0.93, 0.9])
    assert 0.8 <= given.efficiency.min() < given.efficiency.max() <= 0.93


@pytest.mark.parametrize(
    "text", [LIST.replace("torque_nm", "Torque (lb-ft)"), "ft-lb \\ rpm,1000,4000\n50,82,91\n250,80,88\n"]
)
def test_torque_in_pound_feet(text, read):
    assert read(text).torque_nm.max() == pytest.approx(338.954, abs=1e-3)


def test_a_grid_in_a_workbook_has_its_axes_named_in_the_corner(tmp_path):
    rows = [["rad/s \\ Nm", 50, 150], [100, 0.8, 0.82], [900, 0.9, None]]
    pd.DataFrame(rows).to_excel(tmp_path / "map.xlsx", header=False, index=False)
    given = read_efficiency_map(tmp_path / "map.xlsx")
    assert (given.speed_rad_s.tolist(), given.efficiency[2].tolist()) == ([100, 900], [0.8, 0.9])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LIST.replace("0.93", "1.2"), "line 6: the efficiency 1.2 is outside 0 to 1"),
        (LIST.replace("0.93", "-0.5"), "line 6"),
        (LIST.replace("0.93", "93"), "line 6"),
        (LIST.replace("0.93", "high"), "line 6.*not a number"),
        (LIST.replace("4000,150", ",150"), "line 6.*no speed"),
        (LIST + "1000,50,0.7\n", "line 8.*one voltage"),
        (",1000,4000\n50,82,91\n150,84,104\n", "line 3, under 4000.*0 to 100"),
        (",1000,4000\n50,82,91\n150,0.84,93\n", "line 3, under 1000.*too low"),
        (",100,400\n50,82,91\n150,84,93\n", "which edge"),
        (LIST.replace("speed_rpm", "speed").replace("000,", "00,"), "no unit"),
        (LIST.replace("torque_nm", "torque [pu]"), "unknown unit"),
        (LIST.replace("efficiency", "loss_w"), "no efficiency map.*loss_w"),
        (LIST.partition("\n")[2], "no efficiency map"),
        (LIST.partition("4000")[0], "two or more"),
        (LIST.partition("1000")[0], "no rows"),
        (",1000,4000,9000\n50,82,91,90\n150,84,93\n250,80\n", "line 4.*keeps its separator"),
        (",1000,#REF!,4000\n50,82,91,90\n", "row 1.*#REF"),
        (",1000,9000,4000\n50,82,91,90\n", "row 1.*only rise"),
        ("", "empty"),
    ],
)
def test_a_bad_map_is_refused_by_its_row(text, words, read):
    with pytest.raises(InputError, match=words):
        read(text)


@pytest.mark.parametrize(("grade", "dc_over_shaft"), [(0.03, 1 / 0.9), (-0.1, 0.7)])
def test_the_car_drives_and_brakes_at_the_maps_efficiency(grade, dc_over_shaft, tmp_path):
    (tmp_path / "map.csv").write_text(",500,10000\n-270,70,70\n-5,70,70\n5,90,90\n270,90,90\n")
    (tmp_path / "car.toml").write_text('auxiliary_power_w = 0\n[motor]\nefficiency_map = "map.csv"\n')
    row = simulate(
        Cycle.from_speed([0, 3], 15, grade=grade), tmp_path / "car.toml", initial_soc=0.5
    ).log.iloc[-1]
    assert row.power_w == pytest.approx(row.motor_torque_nm * row.motor_speed_rad_s * dc_over_shaft)


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_the_default_motor_measured_on_a_bench_gives_its_consumption_back(jitter, tmp_path):
    speed, torque, efficiency, _ = Vehicle().motor_map(30)
    speed, torque = np.meshgrid(speed, torque) * (
        1 + jitter * np.random.default_rng(0).normal(size=(2, 60, 30))
    )
    points = {"speed [rad/s]": speed.ravel(), "torque": torque.ravel(), "eff": 100 * efficiency.ravel()}
    pd.DataFrame(points).to_csv(tmp_path / "map.csv", index=False)
    trip = simulate("wltc", load_vehicle(overrides={"motor.efficiency_map": tmp_path / "map.csv"}))
    assert trip.consumption_kwh_100km == pytest.approx(simulate("wltc").consumption_kwh_100km, rel=0.02)
    assert trip.audit.error < 1e-6


def test_a_map_of_another_motor_gets_a_warning_and_a_missing_one_an_error(tmp_path, caplog):
    (tmp_path / "map.csv").write_text(LIST)
    load_vehicle(overrides={"motor.efficiency_map": "map.csv"}, folder=tmp_path)
    assert "reaches" not in caplog.text
    load_vehicle(overrides={"motor": {"efficiency_map": "map.csv", "max_torque_nm": 900}}, folder=tmp_path)
    assert "reaches 250 Nm and 9000 rpm" in caplog.text
    with pytest.raises(InputError, match=r"motor\.efficiency_map: .*gone\.csv"):
        load_vehicle(overrides={"motor.efficiency_map": "gone.csv"}, folder=tmp_path)


@pytest.mark.parametrize(
    ("head", "size_nm"),
    [
        ("lb-in \\ rpm", 0.112985),
        ("Torque (kgf m) / Speed (rpm)", 9.80665),
        ("M [Nm] \\ n [1/min]", 1),
        ("Torque in N·m", 1),
        ("Torque in ft·lbf down the side\n", 1.355818),
        ("Torque [oz-in]", 0.00706155),
        ("Torque [% of peak]", None),
        ("Peak 300 Nm and torque in lb-ft\n", None),
    ],
)
def test_a_grids_torque_is_in_the_unit_that_it_states(head, size_nm, read):
    text = f"{head},1000,4000\n50,82,91\n150,84,93\n"
    if size_nm:
        assert read(text).torque_nm[-1] == pytest.approx(150 * size_nm, rel=1e-5)
    else:
        with pytest.raises(InputError, match="unknown unit, or several"):
            read(text)

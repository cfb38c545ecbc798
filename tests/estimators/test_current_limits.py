"""Reading a maker's table of currents, and fitting a model out for a pack."""

import logging

import pytest

from socfmu.estimators import load_model, save_model
from socfmu.estimators.pack import for_pack
from socfmu.logs import InputError

TABLE = """temperature_c,soc,discharge_a,charge_a
-10,0,2,0
-10,1,4,0
25,0,6,3
25,1,12,0.5
"""


@pytest.fixture
def limits(trained, tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "limits.csv").write_text(text, encoding)
        return for_pack(trained("fusion"), current_limits=tmp_path / "limits.csv").parameters.current_limits

    return read


def test_it_is_interpolated_and_its_edges_hold(limits):
    table = limits(TABLE)
    assert table.least_a(0, (7.5, 7.5), (0.5, 0.5)) == pytest.approx(6.0)
    assert table.least_a(1, (25.0, 60.0), (0.2, 0.8)) == pytest.approx(1.0)
    assert table.least_a(0, (-40.0, 25.0), (1.0, 1.0)) == 4.0


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE.replace(",", ";").replace("0.5", "0,5"), "utf-8-sig"),
        (TABLE.replace(",", "\t"), "utf-16"),
        (TABLE.replace(",1,", ",100,"), "utf-8"),
        ("Temperature (°C),SOC [%],Discharge (A),Charge (A)" + TABLE[38:].replace(",1,", ",100,"), "cp1252"),
        ("\n".join([TABLE.split()[0], *TABLE.split()[:0:-1], "25,0,6,3", ",,,"]), "utf-8"),
    ],
)
def test_a_file_as_people_save_it_gives_the_same_table(limits, text, encoding):
    assert limits(text, encoding) == limits(TABLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-10,1,4,0\n", "", "gap: no row for -10 °C and SOC 1"),
        ("25,0,6,3", "25,0,,3", "line 4: discharge_a is blank"),
        ("25,0,6,3", "25,0,6,-3", "line 4: charge_a -3 is negative"),
        ("25,0,6,3", "25,0,6,3\n25,0,7,3", "two different rows for 25 °C and SOC 0"),
        ("25,", "298.15,", "no cell's temperature in °C"),
        ("-10,0,2", "-10,-0.2,2", "outside 0 to 1"),
        (",charge_a", ",other", "no column charge_a"),
        ("12", "twelve", "twelve"),
    ],
)
def test_a_fault_is_named(limits, old, new, message):
    with pytest.raises(InputError, match=message):
        limits(TABLE.replace(old, new))


def test_one_temperature_holds_for_all_with_a_warning(limits, caplog):
    with caplog.at_level(logging.WARNING):
        table = limits("temperature_c,soc,discharge_a,charge_a\n25,0.5,6,3\n")
    assert table.least_a(1, (-20.0, 50.0), (0.0, 1.0)) == 3.0
    assert "allows a charge at its lowest temperature" in caplog.text


@pytest.mark.parametrize("asked", [{"per_cell": True}, {"current_limits": "limits.csv"}])
def test_another_estimator_is_refused(trained, asked):
    with pytest.raises(InputError, match=f"--{next(iter(asked)).replace('_', '-')} needs a model of fusion"):
        for_pack(trained("coulomb"), **asked)


def test_a_model_file_keeps_the_table_and_the_arrays(trained, tmp_path):
    (tmp_path / "limits.csv").write_text(TABLE)
    model = for_pack(trained("fusion"), True, tmp_path / "limits.csv")
    save_model(model, tmp_path / "model.json")
    assert load_model(tmp_path / "model.json").parameters == model.parameters

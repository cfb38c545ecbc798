"""The one table of signals: our name for each, its quantity, and the names it goes by in users' files."""

import re
from dataclasses import dataclass
from functools import cache

REQUIRED = ("time_s", "current_a", "voltage_v")
#: True values that a simulated log may hold, to score an estimator against. Only these names are read.
_TRUTHS = (
    *("resistance_factor", "energy_remaining_wh", "discharge_power_limit_w", "charge_power_limit_w"),
    "soce",
)
#: The lowest and the highest of a pack's cells, and of its probes.
EXTREMES = (("cell_voltage_min_v", "cell_voltage_max_v"), ("temperature_min_c", "temperature_max_c"))
OPTIONAL = (
    *("temperature_c", "soc", "power_w", "motor_load", "speed_m_s", "soh", *_TRUTHS, "asleep"),
    *(name for pair in EXTREMES for name in pair),
)
#: The names of each cell's voltage and true SOC. Cells are counted from 1.
CELL_VOLTAGE, CELL_SOC = (re.compile(f"cell_([1-9][0-9]{{0,3}})_{ending}") for ending in ("v", "soc"))
MAX_ROWS = 20_000_000
#: No single cell has a higher voltage, and no pack a higher one than the second.
MAX_CELL_V, MAX_PACK_V = 5.5, 1500.0
#: A lower voltage is no sound cell's.
MIN_CELL_V = 0.8


@dataclass(frozen=True, eq=False)
class Signal:
    """A signal. The patterns are for a column's name in lower case, with no unit, spaces or punctuation."""

    name: str
    #: What flags and messages call it.
    word: str
    quantity: str
    #: Patterns for the whole name, best first. One that ends in "|" also takes a bare unit, such as "Amps".
    aliases: tuple[str, ...] = ()
    #: A pattern for part of a name, as in a CAN signal's, tried when no alias fits.
    hint: str | None = None


#: Words that mark a column as a limit, a set point, or the signal of some other part.
OTHER_THINGS = (
    "max|min(?!al)|lim|set|req|target|demand|nominal|range|ctrl|control|start|end|delta|diff|offset|error|"
    "flag|status|valid|ocv|opencircuit|dens|(?<!high)(?<!low)est(?!rom)|aux(?!.*temp)|heat|cool|motor|inverter|dcdc|12v|lv(?!o)|cabin|"
    "circuit|ambient|outside|oil|wind|engine|fan|pump|display|ref(?!erence)|cutoff|soll|dv(?!o)|dq|dt(?!e)|"
    "phase|stator|rotor|rms|[dq]axis|^[iuv]?[dq](?:curr|volt|$)|(?:current|voltage)[iuv]?[dq]$|"
    "^[iuv][dq](?![cia])|shunt.*volt|charger|"
    "obc|intake|exhaust|cpu|pcb|board|mos(?!t)|fet(?!i)|tire|tyre|gear|transmission|adapter|controlmodule|solar|grid|"
    "vspd|vertical|climb|airsp|threshold|remain|电机|控制器|设[定置]|最[高低大小]|绝缘|额定|截止|限|需求|请求|加热|冷却|环境"
)
#: Things that have a temperature of their own, which is not the battery's.
OTHER_PROBES = (
    "logger|device|mcu|imu|baro|gyro|chip|^esc|^lab|controller|ecu|vcu|radiator|water|brake|room|junction|cjc|"
    "inlet|outlet|shunt|contactor|relay|busbar|tube|track|road|weather|dew"
)
#: Words that leave a column the last choice: a sensor's raw output, or the supply of some instrument.
LAST_CHOICES = "raw|digital|counts?|uncal(?:ibrated)?|supply|tx|transmitter|handset|logger|vcc|usb|backup|rtc"
#: Words that say how a signal was worked up, and leave it the same signal.
CALIBRATED, SMOOTHED = "cal(?:ib|ibrated)?|corrected|scaled", "(?:un)?filt(?:ered)?|smooth(?:ed)?|fast|slow"
#: Words that mark a column as the battery's own.
BATTERY_WORDS = "bat|pack|bms|ess(?![a-z]*ure)|hv(?!ac|olt)|akku|cell|dc(?![ho]|urr)|电池|单体"
#: What a script adds to the symbol of a variable, as in t_data and volVec.
FILLERS = "data|vec(?:tor)?|arr(?:ay)?|log|exp|sim|raw|val(?:ue)?s?|series|signal|all|out|list|profile|meas"
#: The columns of a table with one row for each reading: the signal's name, its value, and its unit.
READING_COLUMNS = (
    "(?:pid|signal|channel|parameter|param|variable|sensor|tag|key|metric|field|measurement|quantity|kanal|"
    "item|entity|topic|messgrosse|messstelle)(?:name|id)?|name",
    "(?:signal|physical|phys|measured|sensor)?(?:value|val|reading)|(?:mess)?wert",
    "units?|einheit|uom",
)
_BATTERY = "(?:bms)?(?:hv)?(?:battery|batt?|pack|ess)?(?:pack|dc)?(?:terminal|total|measured|actual)?"
_CHINESE = "(?:动力)?(?:电池[组包]?|可充电储能装置|实际|实时|采样|当前)?[总總端]?"
_MEASURED = "(?:battery|batt?|pack|dc|meas|measured|actual|act|ist|raw)?"
_MOTOR = "(?:motor|mot|em|machine|shaft|rotor)?"
_WHOLE = f"(?:{_MOTOR}|system|total|combined|overall|drive)"
_PROBE = r"(?:[at]?\d+)?"

#: Clocks that count from the start of the test, of each step, and of the calendar.
TEST_TIME = (
    "(?:test|total|prog|progr|program|run|(?:total)?elapsed|cumulative)(?:time|zeit|duration)|test|elapsed|"
    "timeelapsed|totaltesttime|uptime|time(?:since|from)(?:start|boot)|(?:experiment|measurement)time|"
    "(?:lauf|mess)zeit|(?:总|总测试|测试|累计|运行|試驗|試験|測試)[时時][间間]"
)
PLAIN_TIME = "time|zeit|temps|tiempo|tempo|t|tout|cyc(?=secs)|uhrzeit|timeofday|时间|時間|"
STEP_TIME = (
    "(?:relative|rel|record|step)time|timerel|tstep|stepduration|schrittzeit|(?:相对|工步|步骤|步次|循环)时间"
)
DATE_TIME = (
    "(?:date(?:and)?|absolute|abs|real|unix|epoch|system|dpt|utc|local|gps|device|wall|pc)time(?:stamp)?|"
    "datetime(?:iso(?:string)?|utc)|(?:sys|collect)time|(?:created|recorded)at|(?:数据|采集|上报|终端|记录|系统|实际|真实|日期|采样)+时间|时间戳|"
    "timestamp(?:utc|epoch|unix)?|timeutc|date|dpt|epoch|datum(?:zeit|uhrzeit)?|zeitstempel|绝对时间|日期"
)
_AMBIENT = (
    "(?:ambient|amb|outside|environment|env|ev|chamber|air|room|oven|fluid|outdoor|umgebungs)(?:air)?"
    r"temp(?:erature?)?\d*|ambient|t(?:emp(?:erature)?)?(?:amb|ambient|env|chamber|air|room|fluid|oven)|ta|(?:环境|温箱|室)温度?"
)
_LOWEST, _HIGHEST = (
    "(?:min(?:imum|imal)?|low(?:est)?|最低|最小)",
    "(?:max(?:imum|imal)?|high(?:est)?|最高|最大)",
)


def _extreme(end: str, quantity: str) -> tuple[str, ...]:
    """Return the patterns for one end of a quantity over a pack's cells, with the words in any order."""
    part = "module|single|b?cell|zelle?n?|brick|cp|probe|单体|电芯|探针"
    owner = f"(?:bms|bmu|hv|ess|battery|batt?|pack|电池|{part})*"
    return (f"{owner}(?:{end}{owner}{quantity}|{quantity}{owner}{end}){owner}(?:value|值)?",)


_VOLTS, _DEGREES = "(?:volt(?:age)?s?|vol|spannung|u|m?v|电压)", "(?:temp(?:erature?)?s?|t|温度)"

_TABLE = (
    Signal("time_s", "time", "time", (TEST_TIME, PLAIN_TIME, DATE_TIME, STEP_TIME)),
    Signal(
        "current_a",
        "current",
        "current",
        (
            f"{_BATTERY}(?:current|amperage|curr?|i|strom|courant|corriente|corrente|{_CHINESE}[电電]流值?){_MEASURED}",
            "cellcurrent|icell|chargedischargecurrent|(?:battery|batt?|pack|cell|instantaneous)(?=m?amp)|",
            "im|ib|ibus|iapp",
        ),
        # In "Current Cycle" and its like, the word means "present".
        "curr(?!ent(?:cycle|step|state|mode|time|index|soc|cap|volt|temp|power|speed|gear))|strom|电流",
    ),
    Signal(
        "voltage_v",
        "voltage",
        "voltage",
        (
            f"{_BATTERY}(?:voltage|volt?|u|v|spannung|tension|tensione|voltaje|{_CHINESE}[电電][压圧壓]值?){_MEASURED}",
            "cell(?:voltage|potential)|[euv]cell|potential|vt|vterm(?:inal)?|eweece|"
            "(?:battery|batt?|pack|instantaneous)(?=m?volt)|",
            "ewe|e|vf|vol|[uv]b|[uv]bus",
        ),
        "volt|spannung|电压",
    ),
    Signal(
        "temperature_c",
        "temperature",
        "temperature",
        (
            f"(?:{_BATTERY}|cell|surface|cellsurface)(?:temp(?:erature?|eratura)?|(?:电池|电芯|表面)?[温溫]度){_MEASURED}{_PROBE}|"
            r"t(?:emp(?:erature)?)?(?:cell|batt?|surf|surface)\d*|(?:battery|batt?|pack|cell)t\d*",
            rf"(?:aux|log|avg|mean)(?:ch)?(?:tu\d+)?(?:temp(?:erature)?|t){_PROBE}|t\d*|t[sb]\d*|"
            r"(?:thermocouple|thermistor|ntc)\d*|tc\d+",
            # The extremes of a pack's probes are nearer to its temperature than the air is.
            "(?:bms)?(?:hv)?(?:(?:battery|batt?|pack|cell)+(?:avg|average|mean|max|min)(?:imum)?temp(?:erature)?|"
            "(?:avg|average|mean|max|min)(?:imum)?(?:battery|batt?|pack|cell)+temp(?:erature)?|"
            "(?:battery|batt?|pack|cell)+temp(?:erature)?(?:avg|average|mean|max|min))",
        ),
        r"(?<!at)temp(?!l)|温度|t\d+\??$",
    ),
    Signal(
        "soc",
        "soc",
        "share",
        (
            f"(?:{_BATTERY}|true|reference|ref|cell)(?:soc|stateofcharge|荷电状态)(?:true|ref|reference|actual)?",
        ),
        "^soc(?!k|i|e$)|soc(?:percent|pct)?$|stateofcharge",
    ),
    Signal("cell_voltage_min_v", "cell_voltage_min", "voltage", _extreme(_LOWEST, _VOLTS)),
    Signal("cell_voltage_max_v", "cell_voltage_max", "voltage", _extreme(_HIGHEST, _VOLTS)),
    Signal("temperature_min_c", "temperature_min", "temperature", _extreme(_LOWEST, _DEGREES)),
    Signal("temperature_max_c", "temperature_max", "temperature", _extreme(_HIGHEST, _DEGREES)),
    # Stands for all the columns of single cells, in the flags.
    Signal("cells", "cells", "voltage"),
    Signal("power_w", "power", "power"),
    Signal("motor_load", "motor_load", "share"),
    Signal("soh", "soh", "share"),
    *(Signal(name, name, "other") for name in _TRUTHS),
    Signal("asleep", "asleep", "flag"),
    Signal(
        "speed_m_s",
        "speed",
        "speed",
        (
            "(?:vehicle|veh|car)?(?:speed|velocity|spd|vel)|geschwindigkeit|vitesse|velocidad|车速",
            "(?:target|gps|cycle|wheel|ground)(?:speed|velocity)|gspd|v|vx|cyc(?=mps)|",
        ),
        "speed|velocity|spd",
    ),
    Signal(
        "grade",
        "grade",
        "slope",
        ("(?:road|cyc)?(?:grade?|gradient|slope|inclin(?:e|ation))(?:angle)?|roadangle|steigung|pente",),
    ),
    Signal("elevation_m", "elevation", "length", ("(?:gps)?(?:elevation|elev|altitude|alt|height)|hohe",)),
    Signal("distance_m", "distance", "length", ("distance|dist",)),
    Signal(
        "auxiliary_power_w",
        "auxiliary_power",
        "power",
        ("(?:aux|auxiliary|auxiliaries|accessory)(?:power|load)?|(?:p|power)aux",),
    ),
    Signal("heater_power_w", "heater_power", "power", ("heat(?:er|ing)power(?:can)?",)),
    Signal("aircon_power_w", "aircon_power", "power", ("(?:aircon|airconditioning)power",)),
    Signal(
        "motor_torque_nm", "motor_torque", "torque", (f"{_MOTOR}(?:torque|trq|tq|(?:dreh)?moment)|[tm]|",)
    ),
    Signal("motor_speed_rad_s", "motor_speed", "rotation", (f"{_MOTOR}(?:speed|spd|drehzahl)|n|w|omega|",)),
    Signal(
        "efficiency",
        "efficiency",
        "share",
        (f"{_WHOLE}(?:eff(?:iciency)?|eta|η|wirkungsgrad){_WHOLE}",),
    ),
    Signal("ambient_c", "ambient", "temperature", (_AMBIENT,)),
    # A cycler's counts of charge and energy, which are read only to check the units of time and current.
    Signal(
        "charge_ah",
        "charge",
        "charge",
        (
            "(?:step|total|net)?(?:dis|d)?(?:charge|charging|chg)?(?:capacity|cap|kapazitat|(?:[充放]电)?容量)|ah(?:accu|akku|step|cha|dch|lad|ela)?|",
            "(?:dis|d)?(?:charged?|chg)|dis|q(?:dis)?(?:charge)?|amphours.*|consumed|used|drawn|throughput",
        ),
        "capacity",
    ),
    Signal(
        "energy_wh",
        "energy",
        "energy",
        (
            "(?:step|total|net)?(?:dis|d)?(?:charge|charging|chg)?(?:energy|energie|(?:[充放]电)?能量)|wh(?:accu|akku|step)|",
        ),
    ),
    # Not a number: the column in which a cycler says whether it charges or discharges.
    Signal(
        "state",
        "state",
        "other",
        (
            "(?:step|work|test|operating)?(?:state|status|mode|type)|md|command|step(?:name)?|direction|"
            "instruction(?:name)?|action|zustand|(?:工步|工作)?(?:状态|模式|类型)|工步名称|动作",
        ),
    ),
)
SIGNALS = {signal.name: signal for signal in _TABLE}


@cache
def signal_named(name: str) -> Signal:
    """Return the signal of this name. One that is not in the table is matched by its name alone."""
    return SIGNALS.get(name) or Signal(name, name, "other")

"""An electric car: drive cycles, road load, a motor and a battery pack."""

from .car import Car, PowerLimits
from .cell import CELLS, Cell, load_cell, save_cell, simulate_cell
from .cycles import CYCLES, Cycle, load_cycle
from .generated import training_drives
from .parameters import Vehicle
from .plant import current_limits
from .samples import write_sample_logs
from .simulation import count_rows, simulate
from .trip import CarSignals, Sample, Trip
from .vehicle_files import VEHICLES, load_vehicle

__all__ = [
    "CELLS",
    "CYCLES",
    "VEHICLES",
    "Car",
    "CarSignals",
    "Cell",
    "Cycle",
    "PowerLimits",
    "Sample",
    "Trip",
    "Vehicle",
    "count_rows",
    "current_limits",
    "load_cell",
    "load_cycle",
    "load_vehicle",
    "save_cell",
    "simulate",
    "simulate_cell",
    "training_drives",
    "write_sample_logs",
]

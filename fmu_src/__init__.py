"""From a model to an FMU or to plain C for a battery controller, and from a car to an FMU."""

from .archive import export
from .car.archive import export_vehicle
from .car.system import export_system
from .controller import CExport, export_c

__all__ = ["CExport", "export", "export_c", "export_system", "export_vehicle"]

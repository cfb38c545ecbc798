"""The table `[baseline]`: how near a run must stay to the one that was saved."""

from pydantic import Field

from ...core.documents import Document


class Baseline(Document):
    """Where the saved traces are, and how far each signal may lie from them at any time."""

    file: str | None = Field(default=None, description="By default the scenario's name with .baseline.json.")
    speed_m_s: float = Field(default=0.01, ge=0)
    current_a: float = Field(default=0.05, ge=0)
    voltage_v: float = Field(default=0.02, ge=0)
    temperature_c: float = Field(default=0.05, ge=0)
    soc: float = Field(default=5e-5, ge=0, description="For the true SOC.")
    estimated_soc: float = Field(default=1e-4, ge=0, description="For each estimator and FMU.")
    soh: float = Field(default=1e-3, ge=0, description="For each FMU that has this output.")
    resistance_factor: float = Field(default=5e-3, ge=0)
    energy_remaining_wh: float = Field(default=10.0, ge=0)
    power_limit_w: float = Field(default=200.0, ge=0, description="For discharge and for charge.")

from socfmu.fmu_src.controller import run_on_cortex_m4  # noqa: F401

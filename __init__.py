"""Battery state-of-charge estimators as FMUs, and an electric vehicle to prove them in.

`socfmu.logs` reads users' files, `socfmu.vehicle` simulates the car, `socfmu.estimators` trains and steps
models, `socfmu.fmu_src` exports them as FMUs or C, and `socfmu.scenarios` puts FMUs to the test.
"""

__version__ = "0.3.0"

"""The filter of `fusion`, which follows the mean cell. Begin with `kalman.py`; `../stepping.py` drives it."""

"""The tests' simulation-based calibration of the samplers, on four times as many data sets.

Run: python benchmarks/calibration.py, with the test extra installed
"""

import os
import sys

import pytest
from common import DATA

if __name__ == "__main__":
    os.environ["CALIBRATION_FACTOR"] = "4"
    chosen = ["-m", "slow", "-k", "simulation_based_calibration"]
    sys.exit(pytest.main([str(DATA.parent), "-q", "-n", "2", *chosen]))

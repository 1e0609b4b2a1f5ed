"""The pictures of cycles, nested groups and surfaces."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import additive

from skmix.plotting import TermDisplay


def test_cycles_groups_and_a_surface_are_drawn_as_they_are():
    generator, n_rows = np.random.default_rng(0), 1500
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(generator.uniform(0, 60, n_rows), "D")
    (a, b), player = generator.random((2, n_rows)), generator.integers(144, size=n_rows)
    X = pd.DataFrame({"at": times, "a$": a, "b$": b})
    X["team"], X["number"] = (pd.Categorical(each) for each in np.divmod(player, 12))
    y = 3.0 * (times.day_of_week == 5) - np.cos(times.hour * np.pi / 12 + np.pi / 24)
    y = np.array(y) + 5 * np.exp(-((a - 0.3) ** 2 + (b - 0.6) ** 2) / 0.03)
    y = generator.normal(y + generator.normal(size=144)[player], 0.3)
    model = additive(target_scale="linear").fit(X, y)
    display = TermDisplay.from_estimator(model, X, y)
    display.figure_.canvas.draw()
    plt.close(display.figure_)

    week, day, teams, hill = map(
        display.panels.get, ["at (weekday)", "at (time of day)", "team:number", "a$:b$"]
    )
    assert week.levels[week.curves[""][1].argmax()] == "Sat" and week.levels[0] == "Mon"
    assert day.grid[day.curves[""][1].argmax()] == pytest.approx(12, abs=1)
    assert "11:3" in teams.levels
    row, column = np.unravel_index(hill.heights.argmax(), hill.heights.shape)
    assert [hill.grids[0][column], hill.grids[1][row]] == pytest.approx([0.3, 0.6], abs=0.03)
    assert np.ptp(hill.heights) == pytest.approx(5, abs=0.6)

"""The code in the README, the manual and the docstrings runs and says true things."""

import doctest
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import skmix

ROOT = Path(__file__).parent.parent
PAGES = [
    path for path in sorted((ROOT / "docs").glob("*.md")) if "```python" in path.read_text("utf-8")
]


def run_page(path):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)), names)
    return names


def test_readme(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_page(ROOT / "README.md")
    worst = names["report"].head(4)
    assert list(worst.row) == [200, 200, 20, 100]
    assert list(worst.expected[:3]) == pytest.approx([15.3, 48.5, 3776], rel=0.005)
    assert all(f"| {each} |" in (ROOT / "README.md").read_text("utf-8") for each in worst.reason)
    assert names["line"].coef_[0] == pytest.approx(2.24, abs=0.02)
    assert list(np.flatnonzero(names["line"].outliers_) + 1) == [2, 3, 4]
    np.testing.assert_allclose(names["groups"].means_, [2.02, 4.27], atol=0.01)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings(
    "ignore:.*(residuals bend|that of least squares)"
)  # A search tries too low a degree.
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_manual(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(type(value).__module__ == "skmix" for value in run_page(path).values())


def test_hoggs_line_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / "flag_outliers.py"))
    assert re.findall(r"row (\d+):", capsys.readouterr().out) == ["2", "3", "4"]
    assert (tmp_path / "flag_outliers.png").stat().st_size > 10_000


def test_the_audit_finds_its_slips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = runpy.run_path(str(ROOT / "docs" / "examples" / "audit_a_table.py"))["auditor"]
    assert list(np.nonzero(model.cell_proba_ > 0.99)[0]) == [20, 100, 200, 200]


def test_docstrings():
    result = doctest.testmod(skmix)
    assert result.attempted > 10
    assert not result.failed


def test_ci_runs_the_readmes_commands():
    example, tests = re.findall(r"```sh\n(.*?)\n```", (ROOT / "README.md").read_text("utf-8"))
    script = (ROOT / ".ci" / "run").read_text("utf-8")
    assert example in script
    assert tests in script

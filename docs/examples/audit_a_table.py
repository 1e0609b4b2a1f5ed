"""
Audit a table
=============

Which cells of a table of 342 penguins are wrong? It has text columns and missing values, and goes
in as it is. We have spoilt four cells, in rows 20, 100 and 200.

The data are by Gorman, Williams & Fraser (2014), from R's palmerpenguins (CC0).
"""

from pathlib import Path

import pandas as pd

from skmix import TableAuditor
from skmix.plotting import AuditDisplay

folder = Path(__file__).parent if "__file__" in globals() else Path()
X = pd.read_csv(folder / "penguins_with_slips.csv")

auditor = TableAuditor().fit(X)
print(auditor.summary(), end="\n\n")
print(auditor.outlier_report(X).head().round(2).to_string())

# %%
# The map shows the worst rows. A wrong cell does not colour its neighbours.

AuditDisplay.from_estimator(auditor, X, n_rows=10).figure_.savefig("audit_a_table.png")
print("Saved audit_a_table.png")

"""The audit of a whole table: each column is judged from the others."""

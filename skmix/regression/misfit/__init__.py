"""Where a line or a formula is not exact: least squares on the good rows, and noise round that."""

"""What both estimators use: seeds, parallel runs, chains, diagnostics. Private."""

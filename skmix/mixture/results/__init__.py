"""Stage 5: what a fit keeps, predicts and says."""

"""Stage 1: the user's rows, checked and standardised."""

"""Stage 3: first guesses, and the modes that they lead to."""

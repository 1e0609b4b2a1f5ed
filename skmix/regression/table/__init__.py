"""From coded columns to the blocks of a design. Nothing here knows a target."""

"""The relation that is learned: smooth terms, pooled levels and pairs, added or multiplied."""

"""Files, terminals and clusters."""

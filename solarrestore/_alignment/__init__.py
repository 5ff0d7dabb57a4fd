"""Frame alignment."""

"""Models from impulse and pulse responses."""

"""Modal models from an impulse response: its samples, its derivatives or its moments."""

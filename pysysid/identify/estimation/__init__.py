"""What every fit is built from: signals, descent, evidence, uncertainty and the `Fit`."""

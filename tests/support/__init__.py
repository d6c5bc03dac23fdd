"""Oracles, simulated plants and sample objects that several test files share."""

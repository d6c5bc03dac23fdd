"""Model matching by compensators that work in one direction."""

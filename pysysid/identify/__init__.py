"""Models from records, and checks of how well they hold."""

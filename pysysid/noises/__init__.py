"""Noises that are not Gaussian, and the one form in which filters take any noise."""

"""The C core outside Python: where its files are, and filters exported as C."""

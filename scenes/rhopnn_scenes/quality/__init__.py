"""Quality indexes, with and without a truth."""

"""The public functions: one module for each command, and the keywords that they share."""

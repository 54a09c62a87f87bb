"""From the user's files and options to a checked pair of images."""

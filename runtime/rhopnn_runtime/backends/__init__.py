"""The ways to run the network."""

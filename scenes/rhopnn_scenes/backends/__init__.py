"""The ways to run the network alone, on the runtime's engines."""

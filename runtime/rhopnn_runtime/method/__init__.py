"""The method's forward pass, which the CPU runs and the exporter traces."""

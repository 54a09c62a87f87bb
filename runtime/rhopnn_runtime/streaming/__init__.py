"""From a sensor's strips to sharp lines."""

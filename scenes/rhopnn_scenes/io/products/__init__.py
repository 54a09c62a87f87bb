"""One module for each sensor's product. `table` lists them, and `parts` holds what they share."""

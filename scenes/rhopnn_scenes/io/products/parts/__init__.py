"""What several products' readers share."""

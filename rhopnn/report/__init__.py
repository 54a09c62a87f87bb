"""The HTML report, and the pictures that it shares with the demo."""

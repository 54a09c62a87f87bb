"""One run of `sharpen`, `tune` or `apply`. Start reading at `run.py`."""

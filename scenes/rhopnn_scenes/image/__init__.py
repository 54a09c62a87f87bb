"""Images in memory, and the operations on them that know nothing of files or sensors."""

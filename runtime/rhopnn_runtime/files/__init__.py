"""The stream file, the cache, and writing a file whole or not at all."""

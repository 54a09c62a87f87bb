"""The operations that fusion is written in, on a GPU."""

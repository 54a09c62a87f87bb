"""The few image operations that fusion is written in, and their form for the CPU."""

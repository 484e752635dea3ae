"""The machine: compiling, vector lanes, threads, memory, child processes, messages."""

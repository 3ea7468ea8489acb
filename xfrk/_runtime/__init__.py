"""The machine: threads, compiled kernels, memory limits and progress bars."""

"""Runs of many steps and paths: over MPI, with streaming statistics, and able to stop and go on."""

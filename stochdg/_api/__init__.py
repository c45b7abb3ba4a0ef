"""The functions that users call. Each reads its arguments, runs a study and wraps the result."""

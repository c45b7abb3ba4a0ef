"""What stands around an engine's implicit solve: subsystems, solvability, long steps and poles."""

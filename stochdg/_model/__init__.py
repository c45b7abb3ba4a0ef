"""What the user states: the equation, its noise terms and its boundary conditions."""

"""Reading what users bring, and storing what the solvers find."""

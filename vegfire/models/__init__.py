"""What a control problem is, and the built-in ones: parameters and UFL, no solver."""

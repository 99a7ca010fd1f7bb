"""Newton's method and arclength continuation, for steady states and paths alike."""

"""What to do: ranking of paths, Skiba points, taxes and refinement studies."""

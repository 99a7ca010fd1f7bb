"""From a guess near a path to that path on the study's mesh, with its error."""

"""Result folders: claiming, reading and exporting them. None of this needs Firedrake."""

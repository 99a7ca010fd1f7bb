"""The command line: arguments, tables and exit status."""

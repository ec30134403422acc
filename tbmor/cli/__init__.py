"""The command line: arguments, job files, progress and messages. No numerics."""

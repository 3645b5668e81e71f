"""The command line: problem files, external programs, reports."""

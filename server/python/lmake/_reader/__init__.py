"""Turns Lmakefile.py into the description that the server works from. Jobs never load this."""

"""Ranks, memory, compiling, files and checks of values. No physics."""

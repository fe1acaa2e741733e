"""Tokens that are quantum states: how they are prepared, paired and read, and their exact simulation."""

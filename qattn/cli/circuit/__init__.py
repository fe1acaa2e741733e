"""``qattn circuit``: the command, an example of each primitive, and the gallery of them all."""

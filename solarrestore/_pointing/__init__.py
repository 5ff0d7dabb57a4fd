"""Places an image on the sky, against a reference from space."""

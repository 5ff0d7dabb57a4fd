"""Lucky imaging."""

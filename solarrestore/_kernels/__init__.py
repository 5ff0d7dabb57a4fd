"""Array routines that several methods share. They see arrays and numbers only."""

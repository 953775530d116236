"""Text to statements with source positions. Needs no model."""

"""The clearing house's sections, each with its calendar and its portfolio rule."""

"""Table schemas, readers, validation and the model file."""

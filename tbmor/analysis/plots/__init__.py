"""Pictures: of a validation, of a field, and of the automatic method's history."""

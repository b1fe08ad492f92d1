"""Learning a filter from a history of fields: `FieldModel`, and each stage of its recipe."""

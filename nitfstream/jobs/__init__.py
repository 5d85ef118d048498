"""The public verbs. Each connects a source to consumers, and touches no field or pixel itself."""

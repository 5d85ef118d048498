"""HTTP sources: one core that makes the decisions, and a blocking and an async driver for it."""

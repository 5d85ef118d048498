"""Rules that tie header fields to one another. The validator reports them; the writer obeys."""

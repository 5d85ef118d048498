"""Rules that tie header fields together. The validator reports them; the writer obeys them."""

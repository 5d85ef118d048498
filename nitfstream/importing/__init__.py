"""Other image formats, as a description and rows for the writer."""

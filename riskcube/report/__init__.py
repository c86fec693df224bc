"""Output tables and the HTML page."""

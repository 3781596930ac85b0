"""From the products in a folder to its summaries."""

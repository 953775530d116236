"""The HTML report, and a Result in a notebook."""

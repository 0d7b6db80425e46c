"""The template, the styles and the script of the page."""

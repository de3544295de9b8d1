"""The docs' tables, from the stored results. Each function returns one block of Markdown."""

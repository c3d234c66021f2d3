"""Label images, their tables, the built-in regions and regional statistics."""

"""What a config is: its keys, the components that it can name, and its earlier forms."""

"""The `jflex` command: from a file to a sharper file. It calls only the public API."""

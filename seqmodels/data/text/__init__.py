"""Word normalisation, and readers and writers of text, table and annotation formats."""

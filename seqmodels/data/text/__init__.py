"""The one text reader, and the one spelling in which words are compared."""

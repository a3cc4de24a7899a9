"""`Stage`, the object that a recipe's stages work on, and steps that several models share."""

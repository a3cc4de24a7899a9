"""The one Lightning loop, and the stages of a recipe."""

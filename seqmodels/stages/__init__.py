"""What a stage of a recipe is handed, and the changes and supervisions that models share."""

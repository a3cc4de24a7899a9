"""Running a recipe (a config's list of training stages): planning, training and reporting."""

# @package model.stages
# Leave the MMI stage out of the recipe.
mmi: null

# @package model.stages
# The recipe without any stage of MMI.
mmi: null

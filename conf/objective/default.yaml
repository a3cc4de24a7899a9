# @package model.stages
# End the recipe with the MMI stage only if the conditions in its `model.mmi` hold.
defaults: [mmi, _self_]

mmi:
  when: ${oc.select:model.mmi,never}

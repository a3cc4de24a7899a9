# @package model.stages
# The recipe ends with MMI where `model.mmi` says so.
defaults: [mmi, _self_]

mmi:
  when: ${oc.select:model.mmi,never}

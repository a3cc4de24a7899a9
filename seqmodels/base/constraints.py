"""Annotated number types, such as `Positive`, that state the valid range of an argument.

Config values are validated against the annotations of the class or function that receives them.
"""

from typing import Annotated, Any

from annotated_types import Ge, Gt, Interval

PositiveInt = Annotated[int, Ge(1)]
NonNegativeInt = Annotated[int, Ge(0)]
Positive = Annotated[float, Interval(gt=0, lt=float("inf"))]
NonNegative = Annotated[float, Interval(ge=0, lt=float("inf"))]
Finite = Annotated[float, Interval(gt=-float("inf"), lt=float("inf"))]
Proportion = Annotated[float, Interval(ge=0, le=1)]
Beam = Annotated[float, Gt(0)]  # a pruning beam, which may be infinite
TargetConfig = dict[str, Any]  # `_target_` names a callable; other keys are its arguments

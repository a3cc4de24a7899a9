"""The types of settings. A config is checked against the annotations of what it names."""

from typing import Annotated, Any

from annotated_types import Ge, Gt, Interval

PositiveInt = Annotated[int, Ge(1)]
NonNegativeInt = Annotated[int, Ge(0)]
Positive = Annotated[float, Interval(gt=0, lt=float("inf"))]
NonNegative = Annotated[float, Interval(ge=0, lt=float("inf"))]
Finite = Annotated[float, Interval(gt=-float("inf"), lt=float("inf"))]
Proportion = Annotated[float, Interval(ge=0, le=1)]
Beam = Annotated[float, Gt(0)]  # which may be infinite

TargetConfig = dict[
    str, Any
]  # names a class or function as its `_target_`; other keys are arguments

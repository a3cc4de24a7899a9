"""The types of settings. A config is checked against the annotations of what it names."""

from typing import Annotated, Any

from annotated_types import Ge, Gt, Interval

Count = Annotated[int, Ge(1)]
Whole = Annotated[int, Ge(0)]
Positive = Annotated[float, Interval(gt=0, lt=float("inf"))]
NonNegative = Annotated[float, Interval(ge=0, lt=float("inf"))]
Finite = Annotated[float, Interval(gt=-float("inf"), lt=float("inf"))]
Share = Annotated[float, Interval(ge=0, le=1)]
Beam = Annotated[float, Gt(0)]  # which may be infinite

Entry = dict[str, Any]  # names a class or function as its `_target_`; other keys are arguments

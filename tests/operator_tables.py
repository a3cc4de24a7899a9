"""Which operators each of PyTorch's back ends implements, from the table that torch ships."""

from functools import cache
from importlib.resources import files

import yaml

COMPOSITE = {
    *("CompositeImplicitAutograd", "CompositeExplicitAutograd"),
    "CompositeExplicitAutogradNonFunctional",
}
# torch chooses these for the CPU's tensors, and others for a GPU's.
CPU_CHOICES = ("mkldnn", "for_cpu", "slow_conv", "_nnpack")


@cache
def missing_operators(backend):
    """Return the names, such as "take.out", of the operators that "CUDA" or "MPS" cannot run."""
    text = files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_bytes()
    entries = {
        entry["func"].partition("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)
    }

    def keys(entry):
        own = {key.strip() for names in entry.get("dispatch", ()) for key in names.split(",")}
        if "ufunc_inner_loop" in entry:
            own |= {"CPU", "CUDA"}
        if "structured_delegate" in entry:
            own |= keys(entries[entry["structured_delegate"]])
        return own or COMPOSITE

    return {
        name
        for name, entry in entries.items()
        if not (keys(entry) & {backend, *COMPOSITE} or any(word in name for word in CPU_CHOICES))
    }

"""Export of a recogniser's acoustic model, from features to scores, by `torch.export` or ONNX."""

import copy
import io
import os
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from seqmodels.base.compiled_modules import uncompiled
from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.core.acoustic import AcousticModel
from seqmodels.recogniser.recogniser import Recogniser

EXAMPLE_LENGTHS = (200, 157)  # frames in each clip of the batch that is traced


def export(recogniser: Recogniser, path: str | os.PathLike | None = None) -> ExportedProgram:
    """Export the acoustic model, from features to scores, for any batch size and length.

    The exported model runs without seqmodels. Its inputs are `features` `[B, T, D]` and their
    int64 `lengths` `[B]`, as `recogniser.features(waveforms, lengths)` returns them. Its outputs
    are the log `scores` `[B, T', U]` and their `score_lengths` `[B]`, as `recogniser.model` gives
    them in evaluation mode. The front end, speaker adaptation and the search are not included.

    With an encoder that subsamples, PyTorch's program needs at least two output frames, which is
    `T >= 4` for the package's encoders. Pad a shorter batch.

    Args:
        recogniser: The recogniser, which is not changed. Export a combination's `members` one by
            one.
        path: A file to write: "NAME.pt2" for `torch.export.load`, or "NAME.onnx", which needs
            `pip install 'seqmodels[onnx]'`. By default nothing is written.

    Returns:
        The exported program. Call it as `program.module()(features, lengths)`.

    Raises:
        SeqmodelsError: If the path has another suffix, ONNX's packages are missing, or the
            recogniser is a combination.

    Examples:
        >>> import soundfile, torch, seqmodels
        >>> from seqmodels.recogniser.export import export
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> program = export(recogniser)
        >>> waveforms = torch.tensor(soundfile.read("clip.wav", dtype="float32")[0])[None]
        >>> features, lengths = recogniser.features(waveforms)
        >>> scores, score_lengths = program.module()(features, lengths)
        >>> torch.allclose(scores, recogniser(features, lengths).values, rtol=1e-3, atol=1e-2)
        True
    """
    if len(recogniser.models) > 1:
        raise SeqmodelsError("a combination has several models; export each of its `members`")
    suffix = None if path is None else Path(path).suffix
    if path is not None and suffix not in (".pt2", ".onnx"):
        raise FileError(Path(path), "must end in .pt2, for torch.export.load, or in .onnx")
    if suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise SeqmodelsError("export to ONNX needs more packages: pip install 'seqmodels[onnx]'")
    program = _trace(uncompiled(recogniser.model))
    if path is not None:
        data = _onnx_bytes(program) if suffix == ".onnx" else _program_bytes(program)
        with write_atomically(os.fspath(path)) as temporary:
            temporary.write_bytes(data)
    return program


class _FeaturesToScores(nn.Module):
    """A frozen copy of a model's encoder and emission, which returns only tensors."""

    def __init__(self, model: AcousticModel) -> None:
        super().__init__()
        self.encoder, self.emission = copy.deepcopy((model.encoder, model.emission))
        self.eval().requires_grad_(False)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        lengths = lengths.view(features.shape[0])  # tells the tracer that the batch sizes are equal
        if self.encoder is not None:
            features, lengths = self.encoder(features, lengths)
        return self.emission(features, lengths), lengths


def _trace(model: AcousticModel) -> ExportedProgram:
    like = model.front_end.mean
    features = like.new_zeros(len(EXAMPLE_LENGTHS), EXAMPLE_LENGTHS[0], model.front_end.n_features)
    inputs = features, torch.tensor(EXAMPLE_LENGTHS, device=like.device)
    shapes = {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC}
    return torch.export.export(_FeaturesToScores(model), inputs, dynamic_shapes=shapes)


def _program_bytes(program: ExportedProgram) -> bytes:
    torch.export.save(program, file := io.BytesIO())
    return file.getvalue()


def _onnx_bytes(program: ExportedProgram) -> bytes:
    axes = {"features": {0: "batch", 1: "frames"}, "lengths": {0: Dim.DYNAMIC}}
    converted = torch.onnx.export(
        program, dynamic_shapes=axes, output_names=["scores", "score_lengths"], verbose=False
    )
    assert converted is not None
    return converted.model_proto.SerializeToString()

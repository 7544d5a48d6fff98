"""Writes a step as ONNX, and reads it back under ONNX Runtime."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.live.cache import quietly
from torchinv.live.onnx_operations import SUBSTITUTES
from torchinv.live.portable import Exported, Named, PortableStep

OPSET = 18  # ONNX Runtime has fewer operations of the later ones in float64.
NEXT = "next_"  # before the name of an output that is the next step's input


def require_onnx() -> None:
    if absent := [name for name in ("onnx", "onnxscript", "onnxruntime") if find_spec(name) is None]:
        raise InputError(f"ONNX needs {' and '.join(absent)}: pip install 'torchinv[onnx]'.")


def write_onnx(step: PortableStep, path: Path) -> Exported:
    if step.tape.draws:
        raise InputError("it draws random numbers, which ONNX cannot seed as torch does. Export it as .pt2")
    step.substitutes = SUBSTITUTES
    with quietly():
        # Its optimiser is slow, and takes a number that is nearly zero or one for exactly that.
        program: Any = torch.onnx.export(step.program(), opset_version=OPSET, optimize=False, verbose=False)
        _settle_casts(program.model.graph)
    _rename(program.model.graph, [*step.first, *step.row, *(NEXT + name for name in step.first), *step.estimated])
    first = {name: {"dtype": str(t.numpy().dtype), "values": t.tolist()} for name, t in step.first.items()}
    program.model.metadata_props["first_belief"] = json.dumps(first)
    program.save(path, external_data=False)
    return _read(step, path)


def _settle_casts(graph: Any) -> None:
    """ONNX Runtime would warn of each `CastLike` of two constants, which it cannot work out ahead."""
    from onnxscript import ir

    for node in graph:
        if node.op_type == "CastLike" and (dtype := node.inputs[1].dtype or node.outputs[0].dtype) is not None:
            node.op_type, node.attributes["to"] = "Cast", ir.AttrInt64("to", int(dtype))
            node.resize_inputs(1)


def _rename(graph: Any, names: list[str]) -> None:
    """The exporter's own names, such as t and mean, would clash with these. Its notes hold this machine's paths."""
    for index, value in enumerate([*graph.initializers.values(), *(value for node in graph for value in node.outputs)]):
        value.name = f"_{index}"
    for value, name in zip([*graph.inputs, *graph.outputs], names, strict=True):
        value.name = name
    for node in graph:
        node.metadata_props.clear()


def _read(step: PortableStep, path: Path) -> Exported:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    outputs = [output.name for output in session.get_outputs()]

    def run(belief: Named, *row: Tensor) -> tuple[Named, Named]:
        given = belief | dict(zip(step.row, row, strict=True))
        arrays = session.run(None, {name: tensor.numpy() for name, tensor in given.items()})
        found = dict(zip(outputs, map(torch.from_numpy, arrays), strict=True))
        return {name: found[NEXT + name] for name in belief}, {name: found[name] for name in step.estimated}

    return run

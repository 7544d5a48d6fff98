"""Records the ATen operations of one call, so that torch.export can replay them, and a digest can name them.

torch.export cannot trace a step itself, whose Jacobians need real autograd. `make_fx` can, but takes too long for
every start of a process, and cannot note a Python branch and go on.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchinv.core.errors import InputError

aten = torch.ops.aten
HERE, PACKAGE, TORCH = (str(path) for path in (Path(__file__), Path(__file__).parents[1], Path(torch.__file__).parent))
READERS = {"tolist", "numpy", "__array__", "__dlpack__"}  # which hand values to Python, and dispatch nothing
BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # which do so for each tensor in a list


class Slot(int):
    """Stands for the tensor of this number."""

    def __repr__(self) -> str:
        return f"%{int(self)}"


class Call(NamedTuple):
    operation: Callable[..., Any]
    arguments: Any
    keywords: dict[str, Any]
    results: Any


class Reading(NamedTuple):
    """Python has read a value, so what follows on the tape is right only while it stays the same."""

    differs: Tensor
    varies: bool  # whether it depends on the inputs, and not only on the model's own tensors
    is_branch: bool  # whether it is a truth value
    place: str
    is_own: bool  # whether the code is the user's


class Tape:
    """The calls that lead from the inputs, and from the tensors that the model `holds`, to the outputs."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.inputs, self.holds = list(inputs), list[Tensor]()
        self.calls: list[Call] = []
        self.sources: list[Slot] = []  # of the inputs, and then of what the model holds
        self.outputs: list[Slot] = []
        self.draws = False

    def digest(self) -> str:
        layouts = [(one.dtype, one.shape, one.stride()) for one in (*self.inputs, *self.holds)]
        calls = [(call.operation.__name__, *call[1:]) for call in self.calls]
        return hashlib.sha256(repr((layouts, self.sources, calls, self.outputs)).encode()).hexdigest()

    def replay(self, tensors: Sequence[Tensor], substitutes: Mapping[Any, Callable[..., Any]]) -> list[Tensor]:
        known = dict(zip(self.sources, tensors, strict=True))
        for operation, arguments, keywords, results in self.calls:
            arguments, keywords = _mapped(known.__getitem__, Slot, (arguments, keywords))
            found = substitutes.get(operation, operation)(*arguments, **keywords)
            known.update(zip(_found(Slot, results), _found(Tensor, found), strict=True))
        return [known[slot] for slot in self.outputs]


class Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.tape, self.readings = Tape(inputs), list[Reading]()
        self._tensors: list[Tensor] = []  # by slot. Holding them keeps their ids and their memory from being reused.
        self._slots: dict[int, Slot] = {}
        self._written: dict[int, list[Tensor]] = {}  # the inputs and the results, by their memory
        self._varying = {_memory(tensor) for tensor in inputs}
        self.tape.sources = [self._add(tensor) for tensor in inputs]
        self._fixed = set(self._varying)  # the memory of the inputs and of the model
        self._changed: set[int] = set()  # in place

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes a second.

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _Readers(self), self:
            yield

    def finish(self, outputs: Sequence[Tensor]) -> Tape:
        self.tape.outputs = [self._slot(tensor) for tensor in outputs]
        return self.tape

    def finish_frozen(self, outputs: Sequence[Tensor]) -> Tape:
        """For a model that will not change: whatever follows from it alone is held, and not computed."""
        tape, unsettled = self.finish(outputs), self._varying | self._changed
        settled = {slot for slot, tensor in enumerate(self._tensors) if _memory(tensor) not in unsettled}
        tape.calls = [call for call in tape.calls if not settled.issuperset(_found(Slot, call.results))]
        used = _found(Slot, ([call[1:3] for call in tape.calls], tape.outputs))
        held = sorted(set(used) & (settled | set(tape.sources[len(tape.inputs) :])))
        tape.sources, tape.holds = tape.sources[: len(tape.inputs)] + held, [self._tensors[slot] for slot in held]
        return tape

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        if operation is aten.lift_fresh.default:
            (fresh,) = arguments
            call = (fresh.flatten().tolist(), tuple(fresh.shape), fresh.dtype)
            self.tape.calls.append(Call(_constant, call, {}, self._add(fresh)))
            return fresh
        if operation in (aten.equal.default, aten.allclose.default):
            same = self._run(aten.eq.Tensor if operation is aten.equal.default else aten.isclose.default, *arguments)
            operation, arguments, keywords = aten._local_scalar_dense.default, (self._run(aten.all.default, same),), {}
        result = operation(*arguments, **keywords)
        if operation in (aten._local_scalar_dense.default, aten.item.default, aten.is_nonzero.default):
            self.note_reading(arguments[0], self._run(aten.ne.Scalar, arguments[0], arguments[0].item()))
            return result
        given, results = list(_found(Tensor, (arguments, keywords))), list(_found(Tensor, result))
        arguments, named = _mapped(self._slot, Tensor, (arguments, keywords))
        self._require_fixed_graph(operation, given, keywords)
        if operation._schema.is_mutable:
            self._changed.update(map(_memory, results))
        draws = torch.Tag.nondeterministic_seeded in operation.tags
        self.tape.draws |= draws
        takes_only_form = operation.__name__.startswith("new_") or "_like." in operation.__name__
        if draws or (not takes_only_form and any(_memory(tensor) in self._varying for tensor in given)):
            self._varying.update(map(_memory, results))
        self.tape.calls.append(Call(operation, arguments, named, _mapped(self._add, Tensor, result)))
        return result

    def note_reading(self, tensor: Tensor, differs: Tensor) -> None:
        self.readings.append(Reading(differs, _memory(tensor) in self._varying, tensor.dtype == torch.bool, *_place()))

    def _run(self, operation: Any, *arguments: Any) -> Tensor:
        result: Tensor = self.__torch_dispatch__(operation, (), arguments)
        return result

    def _require_fixed_graph(self, operation: Any, given: list[Tensor], keywords: dict[str, Any]) -> None:
        by_position = operation is aten.index.Tensor and all(index.dtype != torch.bool for index in given[1:])
        if torch.Tag.dynamic_output_shape in operation.tags and not by_position:
            problem = f"makes a tensor whose size depends on values ({operation.__name__})"
        elif isinstance(keywords.get("generator"), Generator):
            problem = "draws from a generator of its own, and not from the step's"
        elif _writes(operation) and given[0].numel() and _memory(given[0]) in self._fixed:
            problem = "changes the belief, the data or the model in place"
        else:
            return
        raise InputError(f"{_place()[0]} {problem}")

    def _add(self, tensor: Tensor) -> Slot:
        self._slots[id(tensor)] = slot = Slot(len(self._tensors))
        self._tensors.append(tensor)
        self._written.setdefault(_memory(tensor), []).append(tensor)
        return slot

    def _slot(self, tensor: Tensor) -> Slot:
        if (slot := self._slots.get(id(tensor))) is not None:
            return slot
        # `as_subclass` makes another tensor of the same memory behind the dispatcher's back.
        for other in self._written.get(_memory(tensor), ()):
            if _layout(other) == _layout(tensor):
                return self._slots[id(other)]
        if _memory(tensor) in self._varying:
            raise InputError(f"{_place()[0]} uses a tensor that was made outside torch's operations")
        self.tape.holds.append(tensor)
        self.tape.sources.append(self._add(tensor))
        self._fixed.add(_memory(tensor))
        return self.tape.sources[-1]


class _Readers(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in READERS or name in BUILDERS:
            read = arguments[:1] if name in READERS else [one for one in arguments if isinstance(one, list | tuple)]
            for tensor in _found(Tensor, read):
                plain = torch.func.debug_unwrap(tensor).detach()
                self.recorder.note_reading(plain, plain != torch.tensor(plain.tolist(), dtype=plain.dtype))
        return function(*arguments, **(keywords or {}))


def _constant(values: list[Any], shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if len(values) == 1:
        return torch.full(shape, values[0], dtype=dtype)
    return torch.tensor(values, dtype=dtype).reshape(shape)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tensor.shape, tensor.stride(), tensor.storage_offset()


def _writes(operation: Any) -> bool:
    alias = operation._schema.is_mutable and operation._schema.arguments[0].alias_info
    return bool(alias and alias.is_write) and torch.Tag.inplace_view not in operation.tags


def _place() -> tuple[str, bool]:
    """The line that has called torch, and whether it is the user's."""
    frame, is_check = sys._getframe(), False
    while frame.f_back and (file := frame.f_code.co_filename).startswith((HERE, TORCH + "/", TORCH + "\\")):
        frame, is_check = frame.f_back, is_check or "distributions" in file
    code = frame.f_code
    is_own = not is_check and Path(PACKAGE) not in Path(code.co_filename).parents
    return f"{code.co_name} ({Path(code.co_filename).name}, line {frame.f_lineno})", is_own


def _mapped(function: Callable[[Any], Any], kind: type, tree: Any) -> Any:
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, list | tuple):
        return [_mapped(function, kind, branch) for branch in tree]
    return {name: _mapped(function, kind, branch) for name, branch in tree.items()} if isinstance(tree, dict) else tree


def _found(kind: type, tree: Any) -> list[Any]:
    found: list[Any] = []
    _mapped(found.append, kind, tree)
    return found

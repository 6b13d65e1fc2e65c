"""A function cut at its loops into blocks, so that a lane can stop between any two of them.

Values are numbered as in a `Graph`. Each is a constant, or shared by all lanes, or a lane's own.
Only loops on a lane's own values are cut. What is shared is computed once, as the cutting goes,
unless a condition guards it and it might hang or raise without that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.tracing import builder, jaxprs
from jaxgmm.tracing.graph import Node, is_traced
from jaxgmm.tracing.lanes import plain_loops

# A loop under this `jax.named_scope` seldom takes a second round, and gets no stage of its own.
BRIEF = "brief_loop"

# The operations that only call a function, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", **builder.CALLS}


@dataclass
class BasicBlock:
    """Operations with no open-ended loop among them, and where a lane goes after them."""

    stage: int  # the blocks of a stage run in one step of the scheduler, in order
    nodes: list[Node] = field(default_factory=list)
    moves: dict[int, int] = field(default_factory=dict)  # then each key takes its value, at once
    choice: int | None = None  # the value that picks one of the `targets`, if there are several
    targets: list[int] = field(default_factory=list)  # the last block has none

    @property
    def needs_real_values(self) -> bool:
        """Whether it calls Python or hides a loop, which an idle lane's zeros might upset."""
        return any(jaxprs.loops_or_calls_python(node.name, node.params) for node in self.nodes)


class Flow:
    """The blocks of a function of one array, which returns one array."""

    def __init__(self, closed: Any) -> None:
        self.types: list[jaxprs.Type] = []
        self.shared: dict[int, Any] = {}
        self._constants: dict[int, Any] = {}  # a number, or the node that makes it from such
        self._guards = 0  # the branches and loop bodies around what is being cut
        self.blocks = [BasicBlock(0)]
        self.input = self._new(closed.in_avals[0])
        (self.output,) = self._inline(closed, [self.input])
        self._drop_unused()

    @property
    def n_stages(self) -> int:
        return self.blocks[-1].stage + 1

    def blocks_of(self, stage: int) -> range:
        numbers = [number for number, block in enumerate(self.blocks) if block.stage == stage]
        return range(numbers[0], numbers[-1] + 1)

    def is_own(self, value: int) -> bool:
        return value not in self.shared and value not in self._constants

    def reads(self, block: BasicBlock) -> list[int]:
        """The values of a lane that a block needs from earlier ones."""
        made = {value for node in block.nodes for value in node.outputs}
        used = {value for node in block.nodes for value in node.inputs}.union(self._ends(block))
        return sorted(filter(self.is_own, used - made))

    def touched_in(self, stage: int) -> set[int]:
        """The values that the blocks of a stage read or write, and the item's number."""
        values = {self.input}
        for block in (self.blocks[number] for number in self.blocks_of(stage)):
            values.update(self.reads(block), block.moves, *(node.outputs for node in block.nodes))
        return values

    def evaluate(
        self, block: BasicBlock, known: dict[int, Any], targets: Sequence[int]
    ) -> list[Array]:
        """Run a block for one lane, given what it `reads`."""
        values = dict(known)
        for node in block.nodes:
            results = node.apply([self._value(i, values) for i in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return [jnp.asarray(self._value(i, values), self.types[i].dtype) for i in targets]

    def _value(self, value: int, known: dict[int, Any]) -> Any:
        """Each block makes its constants anew, so that the compiler sees what they are."""
        if value in self.shared:
            return self.shared[value]
        if value not in known:
            if not isinstance(node := self._constants[value], Node):
                return node
            results = node.apply([self._value(i, known) for i in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
        return known[value]

    def _new(self, aval: Any) -> int:
        self.types.append(jaxprs.type_of(aval))
        return len(self.types) - 1

    def _given(self, atom: Any, value: Any) -> int:
        number = self._new(atom.aval)
        (self.shared if is_traced(value) else self._constants)[number] = value
        return number

    def _inline(self, function: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
        given = [self._given(*pair) for pair in zip(jaxpr.constvars, constants, strict=True)]
        given += inputs
        return jaxprs.interpret(jaxpr, given, lambda atom: self._given(atom, atom.val), self._add)

    def _inline_guarded(self, function: Any, inputs: Sequence[int]) -> list[int]:
        """`_inline` for a function that perhaps no lane will reach."""
        self._guards += 1
        results = self._inline(function, inputs)
        self._guards -= 1
        return results

    def _add(self, eqn: Any, inputs: list[int]) -> list[int]:
        name, own = eqn.primitive.name, any(map(self.is_own, inputs))
        if name in _CALLS:
            return self._inline(eqn.params[_CALLS[name]], inputs)
        own = own or (self._guards > 0 and jaxprs.loops_or_calls_python(name, eqn.params))
        if own and name == "while":
            return self._loop(eqn, inputs)
        if own and jaxprs.holds_a_while(eqn):
            if name == "cond":
                return self._branches(eqn, inputs)
            if name == "scan" and plain_loops.worth_cutting(eqn):
                return self._instead(eqn, plain_loops.scan_as_while(eqn), inputs)
            if name == "custom_linear_solve":
                counts = eqn.params["const_lengths"]
                first = counts.matvec + counts.vecmat
                solving = inputs[first : first + counts.solve] + inputs[sum(counts) :]
                return self._inline(eqn.params["jaxprs"].solve, solving)

        outputs = [self._new(var.aval) for var in eqn.outvars]
        node = Node(eqn.primitive, eqn.params, tuple(inputs), tuple(outputs))
        if own:
            self.blocks[-1].nodes.append(node)
        elif all(i in self._constants for i in inputs) and name not in ("while", "scan"):
            self._constants |= dict.fromkeys(outputs, node)
        else:
            results = node.apply([self._value(i, {}) for i in inputs])
            self.shared.update(zip(outputs, results, strict=True))
        return outputs

    def _instead(self, eqn: Any, function: Callable[..., Any], inputs: list[int]) -> list[int]:
        return self._inline(jax.make_jaxpr(function)(*jaxprs.shapes_of(eqn)), inputs)

    def _loop(self, eqn: Any, inputs: list[int]) -> list[int]:
        go_on, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        if go_on.out_avals[0].shape:
            return self._instead(eqn, plain_loops.on_one_condition(eqn), inputs)
        of_condition, of_body, first = jaxprs.split_while(eqn, inputs)
        state = [self._new(var.aval) for var in eqn.outvars]
        new_stage = BRIEF not in str(eqn.source_info.name_stack)

        def test(values: Sequence[int]) -> BasicBlock:
            (going,) = self._inline(go_on, [*of_condition, *values])
            block = self.blocks[-1]
            block.moves, block.choice = dict(zip(state, values, strict=True)), going
            return block

        before = test(first)
        head = self._begin(new_stage)
        last = test(self._inline_guarded(body, [*of_body, *state]))
        before.targets = last.targets = [self._begin(new_stage), head]
        return state

    def _branches(self, eqn: Any, inputs: list[int]) -> list[int]:
        before, results = self.blocks[-1], [self._new(var.aval) for var in eqn.outvars]
        before.choice, ends = inputs[0], []
        for branch in eqn.params["branches"]:
            before.targets.append(self._begin(False))
            values = self._inline_guarded(branch, inputs[1:])
            self.blocks[-1].moves = dict(zip(results, values, strict=True))
            ends.append(self.blocks[-1])
        joined = self._begin(False)
        for end in ends:
            end.targets = [joined]
        return results

    def _begin(self, new_stage: bool) -> int:
        self.blocks.append(BasicBlock(self.blocks[-1].stage + new_stage))
        return len(self.blocks) - 1

    def _ends(self, block: BasicBlock) -> list[int]:
        choice = [] if block.choice is None else [block.choice]
        return [*block.moves.values(), *choice] if block.targets else [self.output]

    def _drop_unused(self) -> None:
        """Keep only what leads to the output or to a choice."""
        sources: dict[int, list[int]] = {}
        for block in self.blocks:
            sources |= {value: list(node.inputs) for node in block.nodes for value in node.outputs}
            for value, source in block.moves.items():
                sources.setdefault(value, []).append(source)
        used: set[int] = set()
        waiting = [self.output, *(b.choice for b in self.blocks if b.choice is not None)]
        while waiting:
            if (value := waiting.pop()) not in used:
                used.add(value)
                waiting += sources.get(value, [])
        for block in self.blocks:
            block.nodes = [node for node in block.nodes if used.intersection(node.outputs)]
            block.moves = {value: source for value, source in block.moves.items() if value in used}

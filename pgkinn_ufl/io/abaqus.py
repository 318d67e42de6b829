"""Abaqus input files (.inp): nodes, elements, sets and surfaces, flat or as an assembly."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pgkinn_ufl.errors import MeshError
from pgkinn_ufl.io.abaqus_cards import Card, node_table, read_cards
from pgkinn_ufl.io.abaqus_elements import element_layout, face_vertices, in_vtk_order
from pgkinn_ufl.io.abaqus_parts import placed, scopes_of
from pgkinn_ufl.io.draft import Draft, FileNumbering, Integers, split_by_value
from pgkinn_ufl.io.node_sets import tag_node_sets

MAX_SET_MEMBERS = 5 * 10**7  # that ranges and the names of other sets stand for

# Each instance counts its nodes and elements from 1, so a label is scope * _SPAN + number.
_SPAN = 10**10


@dataclass
class _Set:
    name: str
    internal: bool = False
    parts: list[Integers] = field(default_factory=list)

    @property
    def labels(self) -> Integers:
        return np.concatenate([np.zeros(0, dtype=np.int64), *self.parts])


def read_abaqus(path: Path) -> Draft:
    model = _Model(str(path))
    for instance, cards in scopes_of(read_cards(path)):
        model.add_scope(instance, cards)
    if not model.draft.cells:
        raise MeshError(
            f"{path} is not a mesh in Abaqus's format: expected *NODE and *ELEMENT cards, but "
            "found no elements. Write the input file from a meshed model."
        )
    return model.finish()


class _Model:
    def __init__(self, source: str) -> None:
        self.draft = Draft(source)
        self.instances: dict[str, int] = {}  # lower-case name: scope, from 1; outside them it is 0
        self.instance_names: dict[int, str] = {}
        self.sets: dict[tuple[str, int, str], _Set] = {}  # by (kind, scope, lower-case name)
        self.faces: list[tuple[Card, int, str, Integers, str]] = []
        self.labels: list[Integers] = []  # of the elements of each block
        self.ignored: list[Integers] = []  # of springs, masses and the like
        self.copied = 0

    def add_scope(self, instance: Card | None, cards: list[Card]) -> None:
        scope = 0
        if instance:
            scope = len(self.instance_names) + 1
            self.instance_names[scope] = instance.option("name")
            self.instances[instance.option("name").lower()] = scope
        # Sets may come before what they hold.
        for card in sorted(cards, key=lambda card: card.keyword not in ("node", "element")):
            if card.keyword == "node":
                self._nodes(card, scope, instance)
            elif card.keyword == "element":
                self._elements(card, scope)
            elif card.keyword in ("nset", "elset"):
                self._set_card(card, scope)
            elif card.keyword == "surface":
                self._surface(card, scope)
            elif card.keyword != "system" or card.rows():
                raise card.refuse(
                    "generated or transformed nodes and elements are not supported. Import the "
                    "file into Abaqus/CAE and write it again, which lists them all"
                )

    def _nodes(self, card: Card, scope: int, instance: Card | None) -> None:
        if card.options.get("system", "R").upper() != "R":
            raise card.refuse("expected rectangular coordinates; write them without SYSTEM=")
        table = node_table(card)
        labels = self._labels(card, scope, table[:, 0])
        self.draft.add_nodes(labels, placed(table[:, 1:], instance))
        if "nset" in card.options:
            self._set("nset", scope, card.option("nset")).parts.append(labels)

    def _elements(self, card: Card, scope: int) -> None:
        layout = element_layout(card)
        if layout is None:
            labels = self._labels(
                card, scope, card.numbers(np.int64, " ".join(row[0] for row in card.rows()))
            )
            self.ignored.append(labels)
        else:
            values, width = card.numbers(np.int64), 1 + layout.num_nodes
            if len(values) % width:
                raise card.refuse(
                    f"expected a label and {layout.num_nodes} nodes for each element of type "
                    f"{card.option('type')}, but found {len(values)} numbers in all"
                )
            table = values.reshape(-1, width)
            labels = self._labels(card, scope, table[:, 0])
            nodes = self._labels(card, scope, in_vtk_order(layout, table[:, 1:]))
            self.draft.add_cells(layout, nodes, table[:, 0])
            self.labels.append(labels)
        if "elset" in card.options:
            self._set("elset", scope, card.option("elset")).parts.append(labels)

    def _labels(self, card: Card, scope: int, numbers: NDArray[np.number]) -> Integers:
        valid = (numbers >= 0) & (numbers < _SPAN) & (numbers == np.rint(numbers))
        if not valid.all():
            raise card.refuse(f"expected labels from 0 to {_SPAN - 1}, got {numbers[~valid][0]}")
        return scope * _SPAN + numbers.astype(np.int64)

    def _set(self, kind: str, scope: int, name: str) -> _Set:
        return self.sets.setdefault((kind, scope, name.lower()), _Set(name))

    def _set_card(self, card: Card, scope: int) -> None:
        kind, owner = card.keyword, scope
        if "instance" in card.options:
            if card.option("instance").lower() not in self.instances:
                raise card.refuse(f"the instance {card.option('instance')!r} is not defined")
            owner = self.instances[card.option("instance").lower()]
        if kind == "nset" and "elset" in card.options:
            elements = self._members(card, "elset", owner, card.option("elset"))
            blocks = zip(self.draft.cells, self.labels, strict=True)
            parts = [cells.nodes[np.isin(labels, elements)].ravel() for cells, labels in blocks]
        elif "generate" in card.options:
            parts = [self._range(card, owner, " ".join(row)) for row in card.rows()]
        elif re.search(r"[^\d\s,]", card.data):
            parts = [self._members(card, kind, owner, word) for row in card.rows() for word in row]
        else:
            parts = [self._labels(card, owner, card.numbers(np.int64))]
        found = self._set(kind, scope, card.option(kind))
        found.parts += parts
        found.internal = "internal" in card.options

    def _range(self, card: Card, scope: int, text: str) -> Integers:
        """Those of the labels in a range that exist, so a false range allocates nothing."""
        bounds: list[int] = card.numbers(np.int64, text).tolist()
        first, last, step = [*bounds, 1][:3] if len(bounds) in (2, 3) else (0, 0, 0)
        if not 0 <= first <= last or step < 1:
            raise card.refuse(f"expected first, last and an optional step, but found {text!r}")
        known = self.draft.node_numbers if card.keyword == "nset" else self.labels + self.ignored
        labels = np.concatenate([np.zeros(0, dtype=np.int64), *known])
        numbers = labels[labels // _SPAN == scope] % _SPAN
        chosen = (numbers >= first) & (numbers <= last) & ((numbers - first) % step == 0)
        return self._counted(card, scope * _SPAN + numbers[chosen])

    def _members(self, card: Card, kind: str, scope: int, word: str) -> Integers:
        """What a word stands for: a label or a set, perhaps as `instance.word`."""
        name = word.replace('"', "").lower()
        prefix, _, rest = name.partition(".")
        if (kind, scope, name) not in self.sets and prefix in self.instances and rest:
            scope, name = self.instances[prefix], rest
        if re.fullmatch(r"[0-9]+", name):
            return self._labels(card, scope, card.numbers(np.int64, name))
        if (kind, scope, name) not in self.sets:
            raise card.refuse(f"the set {word!r} is not defined above it")
        return self._counted(card, self.sets[kind, scope, name].labels)

    def _counted(self, card: Card, labels: Integers) -> Integers:
        self.copied += len(labels)
        if self.copied > MAX_SET_MEMBERS:
            raise card.refuse(f"the sets hold more than {MAX_SET_MEMBERS:,} members; remove some")
        return labels

    def _surface(self, card: Card, scope: int) -> None:
        kind, name = card.options.get("type", "element").lower(), card.option("name")
        if kind not in ("node", "element") or card.options.keys() & {"combine", "crop"}:
            return  # analytical and derived surfaces are no part of the mesh
        for word, *rest in card.rows():
            if kind == "node":
                self._set("nset", scope, name).parts.append(
                    self._members(card, "nset", scope, word)
                )
            else:
                elements = self._members(card, "elset", scope, word)
                self.faces.append((card, scope, name, elements, rest[0].upper() if rest else ""))

    def finish(self) -> Draft:
        draft, labels = self.draft, np.concatenate(self.labels + self.ignored)
        self._check_nodes_and_instances()
        numbering = FileNumbering(labels, "element", draft.source, _SPAN)
        if len(repeated := numbering.repeats()[0]):
            raise MeshError(
                f"{draft.source} defines element {labels[repeated[0]] % _SPAN} twice. Each "
                "element needs a label of its own: renumber them."
            )
        offsets = np.cumsum([0, *map(len, self.labels)])

        def by_block(elements: Integers) -> list[tuple[int, Integers]]:
            rows = numbering.rows(np.unique(elements))
            rows = rows[rows < offsets[-1]]
            blocks = np.searchsorted(offsets, rows, side="right") - 1
            return [(block, rows[at] - offsets[block]) for block, at in split_by_value(blocks)]

        names, node_sets = self._names(), {}
        for (kind, scope, key), found in self.sets.items():
            if found.internal:
                continue
            if kind == "nset":
                node_sets[names[scope, key]] = found.labels
            else:
                for block, rows in by_block(found.labels):
                    draft.tag_by_name(block, names[scope, key], rows)
        if len(self.instance_names) > 1:
            for block, elements in enumerate(self.labels):
                if len(elements) and elements[0] >= _SPAN:
                    draft.tag_by_name(block, self.instance_names[int(elements[0] // _SPAN)])
        for card, scope, name, elements, face in self.faces:
            for block, rows in by_block(elements):
                cells = draft.cells[block]
                if (vertices := face_vertices(card, cells.layout, face)) is None:
                    draft.tag_by_name(block, names[scope, name.lower()], rows)
                else:
                    draft.add_entities(names[scope, name.lower()], cells.nodes[rows][:, vertices])
        tag_node_sets(draft, node_sets)
        return draft

    def _check_nodes_and_instances(self) -> None:
        """Name a missing node by its label, and refuse instances that were never moved apart."""
        draft = self.draft
        if not draft.coordinates or not self.instance_names:
            return
        numbering = FileNumbering(np.concatenate(draft.node_numbers), "node", draft.source, _SPAN)
        rows = [numbering.rows(cells.nodes) for cells in draft.cells]
        solid = [block for block, cells in enumerate(draft.cells) if cells.layout.dim == draft.dim]
        if len(self.instance_names) == 1 or not solid:
            return
        points = np.concatenate(draft.coordinates)
        centres = np.concatenate([points[rows[block]].mean(axis=1) for block in solid])
        scopes = np.concatenate([self.labels[block] for block in solid]) // _SPAN
        _, first, inverse = np.unique(centres, axis=0, return_index=True, return_inverse=True)
        pairs = np.column_stack([scopes[first[inverse.ravel()]], scopes])
        if len(clashes := pairs[(pairs[:, 0] != pairs[:, 1]) & pairs.all(axis=1)]):
            one, other = (self.instance_names[scope] for scope in clashes[0].tolist())
            raise MeshError(
                f"The instances {one} and {other} of {draft.source} have elements in the same "
                "place. Move them apart, or suppress one of them."
            )

    def _names(self) -> dict[tuple[int, str], str]:
        """A set keeps its name, unless another scope uses it too: then it is `instance.name`."""
        spelt = {(scope, name.lower()): name for _, scope, name, _, _ in self.faces}
        spelt |= {(scope, key): found.name for (_, scope, key), found in self.sets.items()}
        scopes = defaultdict(set)
        for scope, key in spelt:
            scopes[key].add(scope)
        return {
            (scope, key): f"{self.instance_names[scope]}.{name}"
            if scope and len(scopes[key]) > 1
            else name
            for (scope, key), name in spelt.items()
        }

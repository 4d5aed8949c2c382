"""Abaqus and CalculiX input files, with their element sets, node sets and surfaces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes import ucd
from jaxdd.io.meshes.parsing import decode_name, lines, numbers, read_text, table
from jaxdd.io.meshes.raw import SHAPES, Block, Labels, RawMesh, damaged, shape_of
from jaxdd.mesh.errors import MeshError

# An element type's name → its dimension. The captured digits count its nodes.
_TYPES = {
    r"(?:T[23]D|DC1D|R2D)(\d)": 1,
    r"(?:CPS|CPEG?|[AD]?CG?AX|DCCAX|(?:[ADE]?C|DCC|COH)2D|D?S|STRI|M3D|R3D|SFM3D)(\d)": 2,
    r"(?:(?:[ADEF]?C|F|DCC|COH)3D|SC)(\d+)": 3,
}
# CalculiX numbers the two faces of these first, and their edges from 3.
_SHELLS = r"D?S|M3D"
# Abaqus lets these parameters be abbreviated.
_PARAMETERS = ["ELSET", "GENERATE", "INSTANCE", "INTERNAL", "NAME", "NSET", "SYSTEM", "TYPE"]
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_ONE_PART = "Merge the assembly into one part, or export a plain list of nodes and elements."


def read(path: Path) -> RawMesh:
    if re.match(rb"(?:\s*#.*\n)*\s*\d+(?:[ \t]+\d+){4}[ \t]*\n", read_text(path)):
        return ucd.read(path)  # It has the same suffix, and begins with five counts.
    deck = _Deck()
    for keyword, options, body in _cards(_with_includes(path, ())):
        deck.add(keyword, options, body)
    return deck.finish()


def _with_includes(path: Path, parents: tuple[Path, ...]) -> bytes:
    """The file's text without comments, and with the files that it includes."""
    if path.resolve() in parents:
        raise MeshError(f"{path.name} includes itself. Remove that *INCLUDE line.")

    def include(match: re.Match[bytes]) -> bytes:
        other = path.parent / decode_name(match[2].strip().strip(b'"'))
        card = b"" if match[1].upper().startswith(b"INCLUDE") else b"\n*" + match[1] + match[3]
        return card + _with_includes(other, (*parents, path.resolve()))

    text = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + read_text(path))
    text = re.sub(rb"\n[ \t]*\*[^,\n]*", lambda keyword: re.sub(rb"[ \t]", b"", keyword[0]), text)
    return re.sub(rb"(?i)\n\*((?:INCLUDE|NODE|ELEMENT|NSET|ELSET),.*?)INPUT *=([^,\n]*)(.*)", include, text)


def _cards(text: bytes) -> Iterator[tuple[str, dict[str, str], bytes]]:
    """Each keyword, with its options and its data lines."""
    pieces = re.split(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?![ \t]*\*))*.*)", text)
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *fields = _fields(line)
        options = (field.partition("=") for field in fields)
        yield keyword.upper(), {_parameter(key): value.strip(' \t"') for key, _, value in options}, body


def _parameter(word: str) -> str:
    meant = [name for name in _PARAMETERS if name.startswith(_key(word))]
    return meant[0] if len(meant) == 1 else _key(word)


def _key(word: str) -> str:
    """Abaqus ignores case and blanks."""
    return "".join(word.split()).replace('"', "").upper()


def _fields(line: bytes) -> list[str]:
    return [decode_name(field) for field in re.findall(rb'(?:"[^"]*"|[^,\n])+', line) if field.strip()]


def _numbers(text: bytes, dtype: type = float) -> np.ndarray:
    return numbers(text.replace(b",", b" "), dtype)


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"B[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, dim in _TYPES.items():
        if match := re.match(pattern, name):
            return shape_of(dim, int(match[1])), int(match[1])
    raise MeshError(
        f"It has elements of type {name!r}. Export solid or plane elements, such as C3D4 or CPS3."
    )


def _transformed(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """An instance is moved, and then turned by some degrees about the axis through two points."""
    points = points + np.pad(placement, (0, 3))[:3]
    if len(placement) <= 3:
        return points
    if len(placement) != 10:
        raise damaged("the rotation of its *INSTANCE does not have seven numbers")
    start, axis = placement[3:6], placement[6:9] - placement[3:6]
    turn = Rotation.from_rotvec(placement[9] * axis / (np.linalg.norm(axis) or 1), degrees=True)
    return start + turn.apply(points - start)


def _side(kind: str, shape: str, label: str) -> list[int] | None:
    """The corners of a side such as S2 or E1, or None for a flat element's own face."""
    if not re.fullmatch(r"[SE]\d", label):
        return None
    sides: list[list[int] | None] = [*_SIDES[shape]]
    if label[0] == "S" and SHAPES[shape][0] == 2 and re.match(_SHELLS, kind):
        sides = [None, None, *sides]
    if not 1 <= int(label[1]) <= len(sides):
        raise MeshError(f"A surface lists the side {label}, which {kind} elements do not have.")
    return sides[int(label[1]) - 1]


class _Name(NamedTuple):
    """A set's name with its scope, since a part and the assembly may each have a set of the same name."""

    in_assembly: bool
    key: str


class _Sets:
    """Sets of labels, with the spelling of the visible ones. A second definition adds to the first."""

    def __init__(self) -> None:
        self.members: dict[_Name, list[np.ndarray]] = {}
        self.visible: dict[_Name, str] = {}

    def add(self, name: str | None, labels: np.ndarray, in_assembly: bool, *, hidden: bool = False) -> None:
        if name:
            self.members.setdefault(_Name(in_assembly, _key(name)), []).append(labels)
            if not hidden:
                self.visible.setdefault(_Name(in_assembly, _key(name)), name)

    def resolve(self, word: str, in_assembly: bool) -> np.ndarray:
        """The labels meant by a label or a set's name, either of which may follow an instance's name."""
        key = _key(word)
        unqualified = _Name(False, key.rpartition(".")[2])
        for name in _Name(in_assembly, key), _Name(not in_assembly, key), unqualified:
            if name.key.isdigit():
                return np.array([int(name.key)])
            if name in self.members:
                return np.concatenate(self.members[name])
        raise damaged(f"it refers to the set {word!r}, which it does not define")


class _Deck:
    """Collects the cards that describe the mesh."""

    def __init__(self) -> None:
        self.nodes = [np.empty((0, 4))]
        self.elements: list[tuple[str, str, np.ndarray]] = []  # Type, shape, and rows of label and nodes.
        self.sets = {"NSET": _Sets(), "ELSET": _Sets()}
        self.sides = defaultdict[str, _Sets](_Sets)  # The surfaces' elements, by their side.
        self.placement = np.zeros(3)
        self.instance = ""
        self.seen: list[str] = []

    @property
    def in_assembly(self) -> bool:
        return "ENDINSTANCE" in self.seen

    def add(self, keyword: str, options: dict[str, str], body: bytes) -> None:
        if keyword in ("PART", "INSTANCE") and keyword in self.seen:
            raise MeshError(f"It has more than one *{keyword}. {_ONE_PART}")
        if (keyword in _GENERATING and body.strip()) or options.get("SYSTEM", "R").upper() != "R":
            raise MeshError(f"It computes or transforms nodes or elements in *{keyword}. {_ONE_PART}")
        self.seen.append(keyword)
        # What an assembly defines outside its instance, such as reference points, has labels of its own.
        outside = self.in_assembly and "INSTANCE" not in options
        if keyword == "NODE" and not outside and body.strip():
            self._add_nodes(options, body)
        elif keyword == "ELEMENT" and not outside:
            self._add_elements(options, body)
        elif keyword in self.sets:
            labels = self._members(keyword, options, body, outside)
            foreign = outside and not re.search(rb"[A-Za-z]", body)
            hidden = foreign or "INTERNAL" in options
            self.sets[keyword].add(options[keyword], labels, self.in_assembly, hidden=hidden)
        elif keyword == "SURFACE":
            self._add_surface(options, body)
        elif keyword == "INSTANCE":
            self.instance = options.get("NAME", "instance")
            self.placement = _numbers(body)

    def finish(self) -> RawMesh:
        nodes = np.concatenate(self.nodes)
        position = Labels(nodes[:, 0], "node")
        raw = RawMesh(_transformed(nodes[:, 1:], self.placement))
        raw.node_sets = {name: position(labels) for name, labels in self._groups(self.sets["NSET"]).items()}
        element_sets = self._groups(self.sets["ELSET"])
        surfaces = [(side, *item) for side, sets in self.sides.items() for item in self._groups(sets).items()]
        for kind, shape, rows in self.elements:
            members = {name: np.flatnonzero(np.isin(rows[:, 0], s)) for name, s in element_sets.items()}
            # A line's middle node is listed between its ends.
            corners_first = [1, 3, 2] if shape == "line" and rows.shape[1] == 4 else slice(1, None)
            block = Block(shape, position(rows[:, corners_first]), members)
            raw.blocks.append(block)
            for side, name, labels in surfaces:
                chosen = np.flatnonzero(np.isin(rows[:, 0], labels))
                if not len(chosen):
                    continue
                if block.dim < 2 or (corners := _side(kind, shape, side)) is None:
                    block.groups[name] = np.append(block.groups.get(name, chosen), chosen)
                else:
                    raw.blocks.append(block.side(chosen, corners, name))
        if self.seen[-1:] == ["ELEMENT"] and raw.blocks:
            # The format has neither counts nor a closing word, so this is the only sign of truncation.
            used = np.count_nonzero(np.bincount(np.concatenate([b.nodes.ravel() for b in raw.blocks])))
            if unused := len(nodes) - used:
                warn(f"The file ends in its elements, with {unused} nodes unused. Is it cut short?")
        return raw

    def _groups(self, sets: _Sets) -> dict[str, np.ndarray]:
        """The sets that become groups. A part's becomes `instance.name` if the assembly uses its name."""
        taken = {name for other in (*self.sets.values(), *self.sides.values()) for name in other.visible}
        found = {}
        for name, text in sets.visible.items():
            clashes = not name.in_assembly and _Name(True, name.key) in taken
            found[f"{self.instance}.{text}" if clashes else text] = np.concatenate(sets.members[name])
        return found

    def _add_nodes(self, options: dict[str, str], body: bytes) -> None:
        listed, values = lines(body), _numbers(body)
        width = len(listed[0].replace(b",", b" ").split())
        regular = len(values) == width * len(listed) and len({line.count(b",") for line in listed}) == 1
        if regular and not re.search(rb",[ \t]*,", body):
            rows = values.reshape(-1, width)[:, :4]
        else:  # A coordinate that is left out is 0.
            words = (word.strip() or b"0" for line in listed for word in (line + b",,,").split(b",")[:4])
            rows = table(numbers(b" ".join(words)), len(listed), 4, "*NODE")
        self.nodes.append(np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])]))
        self.sets["NSET"].add(options.get("NSET"), rows[:, 0].astype(int), self.in_assembly)

    def _add_elements(self, options: dict[str, str], body: bytes) -> None:
        shape, n_nodes = _element_type(kind := _key(options.get("TYPE", "")))
        values = _numbers(body, int)
        if len(values) % (1 + n_nodes):
            raise damaged(f"its {options['TYPE']} elements do not all have {n_nodes} nodes")
        rows = values.reshape(-1, 1 + n_nodes)
        self.elements.append((kind, shape, rows))
        self.sets["ELSET"].add(options.get("ELSET"), rows[:, 0], self.in_assembly)

    def _members(self, keyword: str, options: dict[str, str], body: bytes, in_assembly: bool) -> np.ndarray:
        """The labels that an *NSET or *ELSET card lists."""
        if keyword == "NSET" and "ELSET" in options:
            chosen = self.sets["ELSET"].resolve(options["ELSET"], in_assembly)
            parts = [rows[np.isin(rows[:, 0], chosen), 1:].ravel() for *_, rows in self.elements]
        elif "GENERATE" in options:
            ranges = [_numbers(line, int) for line in lines(body)]
            parts = [np.empty(0, int), *(np.arange(first, last + 1, *step) for first, last, *step in ranges)]
        elif re.search(rb"[^\d\s,]", body):
            parts = [self.sets[keyword].resolve(word, in_assembly) for word in _fields(body)]
        else:
            return _numbers(body, int)
        return np.concatenate(parts)

    def _add_surface(self, options: dict[str, str], body: bytes) -> None:
        kind, name, scope = _key(options.get("TYPE", "ELEMENT")), options["NAME"], self.in_assembly
        for member, *rest in filter(None, map(_fields, body.splitlines())):
            if kind == "NODE":
                self.sets["NSET"].add(name, self.sets["NSET"].resolve(member, scope), scope)
            elif kind == "ELEMENT" and rest:
                self.sides[_key(rest[0])].add(name, self.sets["ELSET"].resolve(member, scope), scope)
            elif kind == "ELEMENT":
                warn(f"The surface {name!r} names no sides of {member}, which is left out. Use mesh.mark.")

"""Observations from a text file, a workbook or a DataFrame."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxdd._runtime.faults import warn
from jaxdd.inverse.observations import Observations, plain
from jaxdd.io.readings import advice, header, sheets
from jaxdd.io.readings.body import Body
from jaxdd.io.readings.cells import LineError, Notes, Remedy
from jaxdd.io.readings.layout import Layout
from jaxdd.io.readings.options import Options
from jaxdd.io.readings.table import Table

# The rows from which the kind of a column is judged.
_SAMPLE = 30


def read(source: Any, options: Options) -> Observations:
    """See `jaxdd.inverse.read_observations`."""
    if not (_is_file(source) or isinstance(source, Mapping) or hasattr(source, "columns")):
        raise TypeError(f"source must be the path of a file, or a DataFrame, not {type(source).__name__}.")
    content = Path(source).read_bytes() if _is_file(source) else source
    attempt = functools.partial(_attempt, source, content)
    try:
        table, notes = attempt(options)
    except LineError as fault:
        outcomes = advice.working_calls(fault, options, attempt)
        raise ValueError(f"{fault.place}: {fault}{_suggested(list(outcomes), source)}") from None
    for note in notes:
        warn(note)
    return table


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _suggested(outcomes: list[tuple[Options, tuple[Remedy, ...]] | LineError], source: Any) -> str:
    """The calls that work, one to a line; or, if none does, what else is in the way."""
    lines = []
    for options, remedies in (outcome for outcome in outcomes if not isinstance(outcome, LineError)):
        effects = ", ".join(filter(None, (remedy.effect for remedy in remedies)))
        call = options.call(repr(os.fspath(source)) if _is_file(source) else "frame")
        lines.append(f"{call}  # {effects}" if effects else call)
    if lines:
        return "\n    ".join([f" {'This reads' if len(lines) == 1 else 'Each of these reads'} it:", *lines])
    faults = [outcome for outcome in outcomes if isinstance(outcome, LineError)]
    return f"\nThere is a further fault. {faults[0].place}: {faults[0]}" if faults else ""


def _attempt(source: Any, content: Any, options: Options) -> tuple[Observations, list[str]]:
    """The table and its warnings."""
    notes, name, choices = Notes(), "", options.choices

    def where(line: int) -> str:
        if not _is_file(source):
            return "The DataFrame" + f", row {line}" * (line >= 0)
        return f"{source}, sheet {name!r}, row {line}" if name else f"{source}, line {line}"

    try:
        if _is_file(source):
            book = sheets.of_file(content, options.encoding, options.decimal or ".")
        else:
            book = {"": sheets.of_frame(content, options.decimal or ".")}
        if named := [each for each in book if each and plain(each) == plain(options.experiment or "")]:
            book = {named[0]: book[named[0]]}
        positions = options.positions if _is_file(source) else []
        headers = {
            each: header.numbered(sheet, positions, notes) if positions else header.find(sheet, choices)
            for each, sheet in book.items()
        }
        tables = {each: found for each, found in headers.items() if found}
        if not tables:
            refusals = {each: advice.refusal(sheet, choices) for each, sheet in book.items()}
            name = max(refusals, key=lambda each: bool(refusals[each].remedies))
            raise refusals[name]
        name, found = next(iter(tables.items()))
        if len(tables) > 1:
            cause = f"there are readings on the sheets {list(tables)}. Choose one with experiment=."
            raise LineError(found.line, cause, [Remedy({"experiment": name}, "the first of them")])
        sample = list(itertools.islice(book[name].below(found), _SAMPLE))
        if not (layout := Layout.of(found, sample, choices, notes)).measured:
            raise advice.refusal(book[name], choices)
        if named and "experiment" not in layout.roles:
            options = dataclasses.replace(options, experiment=None)
        cells, lines = Body(layout, options, notes).columns(book.pop(name).below(found))
        table = Table(layout, cells, lines, sample, options, notes).observations()
    except LineError as fault:
        fault.place = where(fault.line)
        raise
    return table, [f"{where(line)}: {note}" for line, note in notes]

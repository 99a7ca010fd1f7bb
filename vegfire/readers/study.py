"""Loading and checking a study: the TOML file, then the `--set` overrides."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.readers import conditions
from vegfire.readers.keys import MAX_CELLS, check_field, described, folded, key_checks, resolve_state
from vegfire.readers.scenarios import check_scenarios
from vegfire.readers.settings import DomainSettings, SearchSettings, SolverSettings, Study, TimeSettings
from vegfire.readers.text import nearest, quoted, read_text
from vegfire.readers.toml import Entry, parse_entries, parse_key, parse_value, split_assignment

__all__ = [
    "MAX_CELLS",
    "MAX_STUDY_BYTES",
    "DomainSettings",
    "SearchSettings",
    "SolverSettings",
    "Study",
    "TimeSettings",
    "checked_table",
    "is_parameter",
    "load_study",
    "resolve_state",
    "stored_study",
    "study_from_dict",
    "with_value",
]

MAX_STUDY_BYTES = 1_000_000

_SECTIONS = (
    "start",
    "guess",
    "parameters",
    "domain",
    "time",
    "solver",
    "search",
    "output",
    "management",
    "scenarios",
    *conditions.SECTIONS,
)
_TOP_KEYS = ("model", "tolerance", "start")
_BOX_KEYS = ("domain.size", "domain.cells", "domain.periodic")
_KINDS_OF_LAND = (_BOX_KEYS, ("domain.mesh",), ("domain.outline", "domain.sides"))


def load_study(path: Path | None, overrides: Sequence[str] = ()) -> Study:
    """The study in a TOML file (the default one for None), changed by `KEY=VALUE` strings."""
    draft = _Draft()
    if path is not None:
        draft.add(parse_entries(read_text(path, MAX_STUDY_BYTES), str(path)), Path(path).parent)
    for override in overrides:
        draft.add([_override_entry(override)], Path())
    return draft.finish()


def stored_study(data: Mapping[str, Any], folder: Path, overrides: Sequence[str]) -> Study:
    """That of the result in this folder, changed by `KEY=VALUE` strings. A result may be a stranger's, so a model's
    code is only run if one of those names it."""
    draft = _Draft()
    draft.add((Entry((str(key),), value, "") for key, value in data.items()), folder)
    for override in overrides:
        draft.add([_override_entry(override)], Path())
    if ":" in draft.values.get("model", "") and not draft.origins["model"]:
        raise InputError(f"the plan in {folder} is for the model {data['model']}; give its STUDY, or --set model=...")
    return draft.finish()


def study_from_dict(data: Mapping[str, Any]) -> Study:
    """The inverse of `Study.to_dict`, with the checks of a study file."""
    if not isinstance(data, Mapping):
        raise InputError(f"a study must be a table of keys and values, not {described(data)}")
    draft = _Draft()
    draft.add((Entry((str(key),), value, "") for key, value in data.items()), Path())
    return draft.finish()


def with_value(study: Study, key: str, value: float) -> Study:
    """As `--set KEY=VALUE` would change it."""
    draft, origin = _Draft(), f"--vary {key if key.isprintable() else quoted(key)}"
    draft.add((Entry((name,), x, "") for name, x in study.to_dict().items()), Path())
    draft.add([Entry(parse_key(key, origin), value, origin)], Path())
    return replace(draft.finish(), origins=study.origins | {key: origin})


def checked_table(section: str, table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """One table of a study, as a Python program gives it."""
    draft = _Draft()
    draft.add([Entry((section,), table, "")], folder)
    return getattr(draft.finish(), section) or {}


def is_parameter(key: str) -> bool:
    """Whether `--set` takes this key for one of the model's parameters."""
    section, dot, _ = key.partition(".")
    return folded(section) == "parameters" if dot else folded(key) not in _TOP_KEYS


class _Draft:
    """Checked values by dotted key, with their origins."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.origins: dict[str, str] = {}
        #: Whether there is a table [management], which may be empty.
        self.is_managed = False
        self.conditions: dict[str, conditions.Entries] = {section: {} for section in conditions.SECTIONS}

    def add(self, entries: Iterable[Entry], folder: Path) -> None:
        """Lay one source, a file or an override, over the earlier ones."""
        checks = key_checks(folder)
        given: dict[str, str] = {}
        stated: set[conditions.Key] = set()
        entries = list(entries)
        self.is_managed |= any(folded(x.key[0]) == "management" for x in entries)
        for parts, value, origin in _leaves(entries):
            if folded(parts[0]) in conditions.SECTIONS:
                self.add_condition(Entry(parts, value, origin), folder, stated)
                continue
            key = _known_key(parts, checks, origin)
            if key in given:
                raise _refusal(origin, f"{key} is given twice" + (f" (first in {given[key]})" if origin else ""))
            given[key] = origin
            for rival, reason in self.rivals(key).items():
                if rival in given:
                    raise _refusal(origin, f"{key} cannot be combined with {rival}: {reason}")
                self.drop(rival)
            self.drop(key)
            check = check_scenarios if key.startswith("scenarios.") else check_field
            try:
                self.values[key] = checks[key](value) if key in checks else check(value, folder)
            except InputError as error:
                raise _refusal(origin, f"{key} {error}") from None
            self.origins[key] = origin

    def add_condition(self, entry: Entry, folder: Path, stated: set[conditions.Key]) -> None:
        """A table for a state replaces that of an earlier source. `stated` has what this source has given."""
        section = folded(entry.key[0])
        known = self.conditions[section]
        try:
            for key, value in conditions.entries(section, entry.key[1:], entry.value, folder):
                if stated & {key, *conditions.rivals(key)}:
                    raise InputError(f"{conditions.dotted(section, key)} is given twice")
                is_table = isinstance(entry.value, Mapping) and "file" not in entry.value
                replaced = [x for x in known if x[:2] == key[:2] and is_table]
                for old in {*replaced, *conditions.rivals(key)} - stated:
                    known.pop(old, None)
                known[key] = value
                stated.add(key)
        except InputError as error:
            raise _refusal(entry.origin, str(error)) from None

    def rivals(self, key: str) -> dict[str, str]:
        """The keys that this one replaces, each with the reason."""
        if any(key in kind for kind in _KINDS_OF_LAND):
            others = [x for kind in _KINDS_OF_LAND if key not in kind for x in kind]
            return dict.fromkeys(others, "a domain is a mesh or a box, or else an outline")
        if key.partition(".")[0] == "start":
            others = [x for x in self.values if x.startswith("start.")] if key == "start" else ["start"]
            return dict.fromkeys(others, "a start is one name or a table of states")
        return {}

    def drop(self, key: str) -> None:
        self.values.pop(key, None)
        self.origins.pop(key, None)

    def finish(self) -> Study:
        self.settle_box()
        tables: dict[str, dict[str, Any]] = {section: {} for section in ("", *_SECTIONS)}
        for key, value in self.values.items():
            section, _, name = key.rpartition(".")
            tables[section][name] = value
        if tables["start"]:
            tables[""]["start"] = tables["start"]
        return Study(
            **tables[""],
            parameters=tables["parameters"],
            domain=DomainSettings(**tables["domain"]),
            time=TimeSettings(**tables["time"]),
            solver=SolverSettings(**tables["solver"]),
            search=SearchSettings(**tables["search"]),
            boundary=conditions.nested(self.conditions["boundary"]) or None,
            constraints=conditions.nested(self.conditions["constraints"]) or None,
            output=tables["output"] or None,
            guess=tables["guess"] or None,
            management=tables["management"] if self.is_managed else None,
            scenarios=tables["scenarios"] or None,
            origins=self.origins,
        )

    def settle_box(self) -> None:
        """Give size, cells and periodic the same number of directions."""
        if self.values.get("domain.size") == ():
            return
        given = [key for key in _BOX_KEYS if key in self.values]
        dim = max((len(self.values[key]) for key in given), default=0)
        for key in given:
            if len(self.values[key]) == dim:
                continue
            if key == "domain.size":
                longer = next(other for other in given if len(self.values[other]) == dim)
                raise _refusal(self.origins[longer], f"{longer} has 2 entries, but domain.size has 1")
            self.values[key] *= dim
        if (count := math.prod(self.values.get("domain.cells", ()))) > MAX_CELLS:
            cause = f"domain.cells asks for {count:,} cells; the limit is {MAX_CELLS:,}"
            raise _refusal(self.origins["domain.cells"], cause)


def _override_entry(override: str) -> Entry:
    origin = "--set " + (override if override.isprintable() and len(override) <= 200 else quoted(override))
    key, equals, written = split_assignment(override)
    if not (key and equals and written):
        raise InputError(f"{origin}: expected KEY=VALUE, such as R=25 or domain.cells=40")
    parts = parse_key(key, origin)
    # In "R=2#5" the rest is more likely a slip than a comment.
    value = None if "#" in written and written[0] not in "\"'" else parse_value(written)
    if len(parts) == 1 and folded(parts[0]) not in _TOP_KEYS and (not isinstance(value, dict) or "file" in value):
        parts = ("parameters", *parts)
    return Entry(parts, written if value is None else value, origin)


def _leaves(entries: Iterable[Entry]) -> Iterator[Entry]:
    """The entries with whole sections opened into their keys."""
    for entry in entries:
        is_named_start = folded(entry.key[0]) == "start" and not isinstance(entry.value, Mapping)
        if len(entry.key) == 1 and folded(entry.key[0]) in _SECTIONS and not is_named_start:
            if not isinstance(entry.value, Mapping):
                raise _refusal(entry.origin, f"[{entry.key[0]}] is a section; it cannot be set to a value")
            for name, value in entry.value.items():
                yield Entry((entry.key[0], str(name).strip()), value, entry.origin)
        elif len(entry.key) == 1 and isinstance(entry.value, Mapping):
            raise _unknown_section(entry.key[0], entry.origin)
        else:
            yield entry


def _known_key(parts: tuple[str, ...], known: Iterable[str], origin: str) -> str:
    """The dotted key in its standard spelling."""
    section = folded(parts[0]) if len(parts) > 1 else ""
    if len(parts) > 1 and section not in _SECTIONS:
        raise _unknown_section(parts[0], origin)
    typed = ".".join(parts[1:] or parts)
    if noun := {"parameters": "parameter", "scenarios": "parameter", "start": "state", "guess": "control"}.get(section):
        if not typed or "." in typed or not typed.isprintable():
            raise _refusal(origin, f"{quoted(typed)} is not a valid name for a {noun}")
        return f"{section}.{typed}"
    pairs = [key.rpartition(".")[::2] for key in known]
    homes, here = {name: home for home, name in pairs[::-1]}, [name for home, name in pairs if home == section]
    name = folded(typed)
    if name in here:
        return f"{section}.{name}" if section else name
    if name in homes:
        hint = f"it belongs in [{homes[name]}]" if homes[name] else "it belongs at the top, before any section"
    elif near := nearest(name, here):
        hint = f"did you mean {near}?"
    else:
        hint = f"the keys are {', '.join(here)}" + ("" if section else "; model parameters go in [parameters]")
    raise _refusal(origin, f"unknown key {quoted(typed)}{f' in [{section}]' if section else ''}; {hint}")


def _unknown_section(name: str, origin: str) -> InputError:
    near = nearest(name, _SECTIONS)
    hint = f"did you mean [{near}]?" if near else f"the sections are {', '.join(_SECTIONS)}"
    return _refusal(origin, f"unknown section {quoted(name)}; {hint}")


def _refusal(origin: str, cause: str) -> InputError:
    return InputError(f"{origin}: {cause}" if origin else cause)

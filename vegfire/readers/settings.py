"""What a study holds. None always means that vegfire chooses."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class DomainSettings:
    """A box centred on the origin, a mesh file, or an outline.

    Without `size`, one entry in `cells` or `periodic` stands for every direction of the model's own box.
    """

    size: tuple[float, ...] | None = None
    cells: tuple[int, ...] | None = None
    degree: int | None = None
    mesh: str | None = None
    periodic: tuple[bool, ...] | None = None
    outline: str | None = None
    sides: str | None = None
    unit: float | None = None
    crs: str | None = None


@dataclass(frozen=True)
class TimeSettings:
    """The time grid of a path; the `period` of the parameters; the `end` of a finite horizon; and the calendar."""

    intervals: int | None = None
    horizon: float | None = None
    period: float | None = None
    end: float | None = None
    start: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class SolverSettings:
    """How paths are solved. Ranks are arranged as `time_slabs` by spatial parts."""

    method: Literal["auto", "direct", "iterative"] = "auto"
    time_slabs: int | None = None
    assembly: Literal["auto", "firedrake"] | None = None
    defect: Literal["auto", "count"] | None = None


@dataclass(frozen=True)
class SearchSettings:
    """Effort spent on steady states: starting guesses, generations of branches, and continuation points.

    `seconds` caps the search for a policy, or for steady states.
    """

    budget: int | None = None
    seed: int = 0
    depth: int | None = None
    points: int | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Study:
    """A problem and the settings to solve it with.

    A parameter is a number, a formula or the path of a table; so is each state of a start that is no STATE.
    """

    model: str = "vegetation"
    tolerance: float = 1e-4
    start: str | dict[str, float | str] = "flat"
    parameters: dict[str, float | str] = field(default_factory=dict)
    domain: DomainSettings = DomainSettings()
    time: TimeSettings = TimeSettings()
    solver: SolverSettings = SolverSettings()
    search: SearchSettings = SearchSettings()
    boundary: dict[str, Any] | None = None
    constraints: dict[str, Any] | None = None
    #: Its `paths` says how many are stored in full.
    output: dict[str, int] | None = None
    #: Controls that are one more first guess.
    guess: dict[str, float | str] | None = None
    #: Its `zones`, `every` and `sets`, as far as they are given.
    management: dict[str, Any] | None = None
    #: For each parameter a list of values, or the table by which they are drawn.
    scenarios: dict[str, Any] | None = None
    origins: dict[str, str] = field(default_factory=dict, compare=False, repr=False)

    def origin(self, key: str) -> str:
        """Where a dotted key was given, such as "study.toml, line 7" or "--set R=-1"; empty if it was not."""
        return self.origins.get(key, "")

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the shape of the study file, without the keys that are None."""
        data = asdict(self)
        del data["origins"]
        return _plain(data)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return list(value) if isinstance(value, tuple) else value

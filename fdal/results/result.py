"""What a solve returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ufl
from firedrake import Function

from fdal.meshes.geometry import Kind, Where, resolve_tags
from fdal.meshes.rings import measure_on
from fdal.results.case_views import case_view


class _SummaryKey:
    """An attribute that reads the summary's key of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", owner: type) -> Any:
        if result is None:
            return self
        if self._name not in result.summary:
            raise AttributeError(f"this result was stored without '{self._name}'")
        return result.summary[self._name]


def _key() -> Any:
    return _SummaryKey()


class _Summarised:
    """The keys of the summary, which docs/output.md explains."""

    format_version: int = _key()
    versions: dict[str, str] = _key()
    problem: str = _key()
    status: str = _key()
    message: str = _key()
    warnings: list[str] = _key()
    mesh_notes: list[str] = _key()
    nodes: int = _key()
    ranks: int = _key()
    balance: float = _key()
    settings: dict[str, Any] = _key()
    objective: float = _key()
    error_estimate: float | None = _key()
    adaptation: dict[str, Any] | None = _key()
    discrete_objective: float = _key()
    optimality_gap: float | None = _key()
    control_total: float = _key()
    control_field: dict[str, str | None] = _key()
    actuators: dict[str, float] = _key()
    delivered_per_unit: dict[str, float] = _key()
    delivered: dict[str, float] = _key()
    budget_multiplier: float | None = _key()
    peak: dict[str, Any] | None = _key()
    spread: dict[str, Any] | None = _key()
    limits: dict[str, dict[str, Any]] = _key()
    cases: dict[str, dict[str, Any]] = _key()
    shown_case: str | None = _key()
    sensors: dict[str, float] = _key()
    identifiability: dict[str, Any] | None = _key()
    state_min: float = _key()
    state_max: float = _key()
    state_min_at: list[float] = _key()
    state_max_at: list[float] = _key()
    target_miss: dict[str, Any] | None = _key()
    target_place: dict[str, Any] | None = _key()
    alpha_advice: dict[str, float] | None = _key()
    sensitivities: dict[str, float] = _key()
    without_sensitivity: dict[str, str] = _key()
    flows: dict[str, float] = _key()
    places: dict[str, dict[str, Any]] = _key()
    contacts: dict[str, dict[str, Any]] = _key()
    axisymmetric: bool = _key()
    labels: dict[str, str] = _key()
    parameters: dict[str, float] = _key()
    multiplier_mass: float = _key()
    max_violation: float = _key()
    max_violation_at: list[float] | None = _key()
    rho: float = _key()
    outer_iterations: int = _key()
    newton_iterations: int = _key()
    linear_iterations: int = _key()
    errors: dict[str, float] = _key()
    nodal_errors: dict[str, float] = _key()
    optimality: dict[str, Any] = _key()
    second_order: dict[str, Any] | None = _key()
    global_minimum: dict[str, Any] | None = _key()
    stability: dict[str, Any] | None = _key()
    mesh_convergence: dict[str, Any] = _key()
    tags: dict[str, dict[str, list[int]]] = _key()
    levels: list[dict[str, Any]] = _key()
    history: list[dict[str, Any]] = _key()
    seconds: dict[str, float] = _key()
    peak_memory_mb: float = _key()
    checkpoint: bool = _key()


@dataclass(frozen=True, repr=False)
class Result(_Summarised):
    """What a solve found. Each key of `summary` is also an attribute, such as `result.objective`.

    With load cases the fields are those of `shown_case`, and `case` gives the others.

    Attributes:
        state: y, as a P1 Function on the finest mesh, like the other fields.
        control: u. It is 0 at the nodes where it does not act, so integrate it with `dx` or `ds` of its place.
        adjoint: p.
        multiplier: μ, a density that is positive where y is at its upper bound and negative at its lower.
        state_bounds: The lower and the upper bound. Each is None if there is none, and NaN where it does not apply.
        summary: What summary.json holds.
        output: The folder that holds the result's files, if it has any.
    """

    state: Function
    control: Function
    adjoint: Function
    multiplier: Function
    state_bounds: tuple[Function | None, Function | None]
    summary: dict[str, Any]
    output: Path | None = None
    _further: dict[str, Function] = field(default_factory=dict, init=False)  # By their names in files.

    def __repr__(self) -> str:
        return f"<fdal.Result: {self.status} on {self.nodes} nodes, J = {self.objective}>"

    def case(self, name: str) -> "Result":
        """The result with the fields of one load case, and with that case's entries in place of the summary's own.

        Args:
            name: The case's.
        """
        fields = self._further | {"control": self.control}
        return result_of(*case_view(fields, self.summary, name, "name"), self.output)

    def dx(self, region: Where = "all") -> ufl.Measure:
        """The measure of a region, as in `assemble(result.control * result.dx("heater"))`.

        For an axisymmetric part it has the factor 2π x1, as `ds` has.

        Args:
            region: A name, a tag, or a list of them.
        """
        return self._measure("region", region, "regions")

    def ds(self, boundary: Where = "all") -> ufl.Measure:
        """The measure of a part of the outer boundary.

        Args:
            boundary: A name, a tag, or a list of them.
        """
        return self._measure("boundary", boundary, "boundaries")

    def _measure(self, kind: Kind, where: Where, table: str) -> ufl.Measure:
        mesh = self.state.function_space().mesh()
        names = {name: tuple(tags) for name, tags in self.summary.get("tags", {}).get(table, {}).items()}
        return measure_on(mesh, kind, resolve_tags(mesh, kind, where, names), self.summary.get("axisymmetric", False))

    @property
    def _fields(self) -> list[Function]:
        bounds = [bound for bound in self.state_bounds if bound is not None]
        return [self.state, self.control, self.adjoint, self.multiplier, *bounds, *self._further.values()]


def result_of(fields: dict[str, Function], summary: dict[str, Any], output: Path | None = None) -> Result:
    """From the fields by their names in files."""
    rest = dict(fields)
    state, control, adjoint, multiplier = map(rest.pop, ("state", "control", "adjoint", "multiplier"))
    bounds = rest.pop("lower_bound", None), rest.pop("upper_bound", None)
    result = Result(state, control, adjoint, multiplier, bounds, summary, output)
    result._further.update(rest)
    return result

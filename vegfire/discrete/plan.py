"""Choosing the meshes of a problem, before any is built."""

from __future__ import annotations

from dataclasses import dataclass, replace

from vegfire.geometry.domain import MAX_TRIANGLE_DEGREE, Box, Domain
from vegfire.problem.scales import Scales

#: The search level's nodes are this many of the model's sharpest fronts apart, which still resolves its patterns.
SEARCH_SPACING = 1.25
#: The layer of a drift counts as a front of this share of its width, so that it needs no artificial diffusion.
LAYER_FRONT = 0.7
#: It makes the mesh finer by no more than this factor, and only up to about `NODES_FOR_LAYER`.
MOST_FOR_LAYER = 8
NODES_FOR_LAYER = 4000
#: The search level has at least this many nodes across the land.
LEAST_NODES_ACROSS = 16
#: One dimension is cheap enough to search on a closer mesh, the default one itself.
CLOSER_IN_1D = 0.6
#: At `USUAL_TOLERANCE` the default mesh has this share of the search level's spacing, by dimension.
STUDY_SPACING = {1: 1.0, 2: 0.8}
USUAL_TOLERANCE = 1e-4
#: The order at which values are seen to converge on default elements, which scales the mesh to other tolerances.
OBSERVED_ORDER = 6
#: A search level of linear elements needs its nodes closer by this factor.
LINEAR_SPACING = 0.7
#: A study's mesh is its own search level up to this many times the nodes of a separate one, on a box and on a mesh; and
#: always up to `FEW_NODES`.
SINGLE_BOX, SINGLE_MESH, FEW_NODES = 1.4, 2.5, 600
#: The usual step of refinement: cells are this many times narrower.
REFINEMENT = 1.5
#: Optima are sought on a mesh this many times as wide as the search level, by dimension. On a plane it still ranks them
#: to about 1e-4 of J.
COARSE_SPACING = {1: 1.0, 2: 1.6}
#: That mesh is only made if it leaves no more than this share of the nodes.
COARSE_SHARE = 0.7
#: Land is large once its search level has this many nodes. Sparse factors of it for every interval then take gigabytes.
LARGE_LAND_NODES = 6000


def spacings(land: Domain, scales: Scales, tolerance: float) -> tuple[float, float]:
    """The distance between nodes on the search level, and on a study's mesh that is left to vegfire."""
    affordable = (land.area / NODES_FOR_LAYER) ** (1 / land.dimension) / SEARCH_SPACING
    front_width = min(scales.length, max(LAYER_FRONT * scales.layer, scales.length / MOST_FOR_LAYER, affordable))
    search = min(SEARCH_SPACING * front_width, land.area ** (1 / land.dimension) / LEAST_NODES_ACROSS)
    search *= CLOSER_IN_1D if land.dimension == 1 else 1
    return search, STUDY_SPACING[land.dimension] * search * (tolerance / USUAL_TOLERANCE) ** (1 / OBSERVED_ORDER)


@dataclass(frozen=True)
class MeshPlan:
    """`asked` is the domain as the user gave it, `study` the mesh that results are given on, and `spacing` that of the
    search level."""

    asked: Domain
    study: Domain
    spacing: float
    #: Whether the study's mesh is the search level, and whole on every rank, however large it is.
    traced: bool = False
    #: Whether every rank holds the whole search level, and so can take guesses, branches and paths of its own. If not,
    #: it is split like the study's mesh.
    replicate_search: bool = True

    @property
    def search_box(self) -> Box:
        assert isinstance(self.study, Box)
        return replace(self.study, cells=None, degree=None).resolved(self.spacing)

    @property
    def single_mesh(self) -> bool:
        """Whether searches and continuation run on the study's mesh, and not on a coarser one."""
        factor, nodes = SINGLE_BOX if isinstance(self.study, Box) else SINGLE_MESH, self.study.node_count
        return self.traced or nodes <= FEW_NODES or nodes <= factor * self._resolving_nodes

    @property
    def search_nodes(self) -> int:
        """About how many the search level has."""
        return self.study.node_count if self.single_mesh else self._resolving_nodes

    @property
    def coarse_spacing(self) -> float:
        return COARSE_SPACING[self.study.dimension] * self.spacing

    @property
    def is_large(self) -> bool:
        """Whether no rank may hold the whole land, and paths are solved without factorising it."""
        return self.study.dimension == 2 and self.search_nodes >= LARGE_LAND_NODES

    @property
    def richer(self) -> Domain:
        """A mesh one step better than the study's."""
        assert self.study.degree
        if self.study.degree < MAX_TRIANGLE_DEGREE:
            return replace(self.study, degree=self.study.degree + 1)
        return self.study.refined(REFINEMENT)

    @property
    def _resolving_nodes(self) -> int:
        if isinstance(self.study, Box):
            return self.search_box.node_count
        return round(self.study.area / (LINEAR_SPACING * self.spacing) ** 2)

"""The vegetation model with a salvage value."""

from typing import Any

from vegfire import Parameter, Vegetation


class Lease(Vegetation):
    parameters = {**Vegetation.parameters, "bond": Parameter(0.6, at_least=0)}  # paid for each unit of biomass left

    def salvage(self, u: Any, p: Any) -> Any:
        return p.bond * u.v

"""The vegetation model with a salvage value."""

from typing import Any

from vegfire import Vegetation


class Lease(Vegetation):
    parameters = {**Vegetation.parameters, "bond": 0.6}  # paid for each unit of biomass at the end

    def salvage(self, u: Any, p: Any) -> Any:
        return p.bond * u.v

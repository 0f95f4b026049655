"""The wind in which a model starts."""

import numpy as np

from ..dynamics.coriolis import Coriolis
from ..dynamics.rotation import Profile
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..runtime.ranges import greatest
from ..runtime.rounding import ROUNDING
from ..spaces.walls import ConfinedVelocity


def background_wind(mesh: Mesh, profile: Profile | None, what: str, coriolis: Coriolis | None) -> ConfinedVelocity:
    """That of any `profile`, which messages call `what`. Only a rotating slice takes its v too. Collective."""
    wind = ConfinedVelocity(mesh)
    if profile is None:
        return wind
    if mesh.on_sphere:
        if np.any(profile(np.linspace(*mesh.bounds["z"], 1000))):
            raise InputError(
                f"{what} cannot blow on the sphere, where no wind is the same everywhere. "
                "Make it zero, and assign the model's velocity as a function of latitude."
            )
        return wind
    wind.assign(lambda *x: (*profile(x[-1])[: mesh.dimension], 0), at_nodes=True)
    leak = greatest(mesh.comm, np.abs(wind.assigned_on_walls).max(initial=0))
    if leak > ROUNDING * max(greatest(mesh.comm, np.abs(wind.owned).max()), 1.0):  # in m/s
        raise InputError(f"{what} blows through a side wall. Use a periodic mesh, or make that wind zero.")
    if coriolis and coriolis.across:
        coriolis.across.assign(lambda x, z: profile(z)[1], at_nodes=True)
    return wind

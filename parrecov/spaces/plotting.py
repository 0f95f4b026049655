"""What a field's `plot` shows. Collective."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.errors import InputError, on_first_rank, real_number
from .components import component_names
from .descriptions import DESCRIPTIONS
from .previews import gather_preview
from .probes import at_heights, centred

if TYPE_CHECKING:
    from .field import Field

_MOST_POINTS = 400  # along each direction


def _preview(field: "Field", cut: dict[str, float]) -> tuple[np.ndarray, ...]:
    """At a height, the values are interpolated, and are NaN within the ground."""
    mesh, height = field.mesh, np.array([[real_number(cut.get("z"))]])
    if not (mesh.extruded and np.isfinite(height)):
        return field.preview(_MOST_POINTS, **cut)
    ground, owned = mesh.centre_ground[: mesh.columns, None], slice(mesh.columns)
    values = [
        at_heights(mesh, heights, columns[owned], ground, height) for _, heights, columns in centred(field).values()
    ]
    return gather_preview(mesh, height[0], np.array(values), _MOST_POINTS, cut)


def plot_field(field: "Field", path: Any, cut: dict[str, float]) -> Any:
    from ..pictures.fields import draw_field  # matplotlib is slow to import.

    mesh, names, is_velocity = field.mesh, field.mesh.coordinate_names, field.space.name == "velocity"
    if field.space.name == "ground":
        cut = cut | {"z": mesh.levels[-1]}
    elif len(names) == 3 and not cut:
        cut = {"longitude": 0.0} if mesh.on_sphere else {"y": sum(mesh.bounds["y"]) / 2}
    preview, free = _preview(field, cut), [name for name in names if name not in cut]
    panels = {}
    for name, values in zip(
        component_names(mesh) if is_velocity else [field.name or ""], preview[len(free) :], strict=True
    ):
        unit = (field.description or DESCRIPTIONS.get(name, ()))[1:2]
        panels[f"{name} ({unit[0]})" if unit else name] = values
    axes = draw_field(dict(zip(free, preview, strict=False)), panels, {} if field.space.name == "ground" else cut)

    def save() -> None:
        try:
            axes[0].figure.savefig(path)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot save the picture as '{path}': {error}. Choose another path.") from None

    if path is not None:
        on_first_rank(mesh.comm, save)
    return axes if is_velocity else axes[0]

"""Which devices a batch is solved on, and where its results go."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from cevjax.core.fields import Field

_AXIS = "columns"


class Broadcast(Protocol):
    """Arrays whose leading axes, `ranks` of them in each, broadcast to `shape`."""

    @property
    def leaves(self) -> Sequence[Any]: ...
    @property
    def ranks(self) -> Sequence[int]: ...
    @property
    def shape(self) -> tuple[int, ...]: ...


def spans_processes(leaves: Sequence[Any]) -> bool:
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)


def default_device() -> Any:
    """That of the calling thread."""
    return chosen_devices(())[0]


def chosen_devices(leaves: Sequence[Any]) -> list[Any]:
    """Where the user has put the inputs, or else every local device."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return sorted(leaf.devices(), key=lambda device: device.id)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default) if default is None or isinstance(default, str) else [default]


def is_on_cpu(leaves: Sequence[Any]) -> bool:
    return chosen_devices(leaves)[0].platform == "cpu"


def for_accelerators(leaves: Sequence[Any]) -> tuple[Mesh | None, list[Array]]:
    """The mesh to split the work over, if there are several devices, and the leaves on its devices."""
    given = next((leaf.sharding.mesh for leaf in leaves if _is_named(leaf)), None)
    devices = np.array(chosen_devices(leaves)) if given is None else given.devices
    if devices.size == 1:
        return None, [jax.device_put(leaf, devices.item()) for leaf in leaves]
    names = (_AXIS,) if given is None else given.axis_names
    mesh = Mesh(devices, names, axis_types=(AxisType.Auto,) * len(names))
    specs = [leaf.sharding.spec if _is_named(leaf) else PartitionSpec() for leaf in leaves]
    return mesh, [
        jax.device_put(leaf, NamedSharding(mesh, spec)) for leaf, spec in zip(leaves, specs, strict=True)
    ]


def _is_named(leaf: Any) -> bool:
    return isinstance(sharding := getattr(leaf, "sharding", None), NamedSharding) and not sharding.mesh.empty


def _result_sharding(batch: Broadcast) -> NamedSharding | None:
    """A table's sharding: its batch axes are split as those of the first input that is split."""
    whole = None
    for leaf, rank in zip(batch.leaves, batch.ranks, strict=True):
        if _is_named(leaf):
            spec = tuple(leaf.sharding.spec)[:rank]
            if any(spec):
                return NamedSharding(
                    leaf.sharding.mesh, PartitionSpec(*[None] * (1 + len(batch.shape) - rank), *spec)
                )
            whole = NamedSharding(leaf.sharding.mesh, PartitionSpec())
    return whole


def beside(batch: Broadcast, table: Field) -> Field:
    """The table of a batch, on the devices that hold its inputs."""
    target = _result_sharding(batch) or next(
        (leaf.sharding for leaf in batch.leaves if isinstance(leaf, jax.Array) and leaf.committed), None
    )
    return table if target is None else jax.device_put(table, target)


def result_type(batch: Broadcast, rows: int) -> Any:
    """The abstract table of a batch of abstract leaves."""
    like = max(batch.leaves, key=lambda leaf: len(getattr(leaf, "vma", ())))
    sharding = _result_sharding(batch) or NamedSharding(like.sharding.mesh, PartitionSpec())
    return like.update(
        shape=(rows, *batch.shape), dtype=jnp.result_type(float), sharding=sharding, weak_type=False
    )


def mesh_in_program(context: Any) -> AbstractMesh | None:
    """The mesh of the program being lowered, unless the caller's own `shard_map` already splits it."""
    meshes = [aval.sharding.mesh for aval in context.avals_in if _is_named(aval)]
    if meshes:
        is_free = meshes[0].size > 1 and AxisType.Manual not in meshes[0].axis_types
        return (
            meshes[0].update_axis_types(dict.fromkeys(meshes[0].axis_names, AxisType.Auto))
            if is_free
            else None
        )
    # With `in_shardings` the inputs' types name no mesh, but the program has its devices all the same.
    count = getattr(context.module_context.axis_context, "num_devices", 1)
    return AbstractMesh((count,), (_AXIS,), (AxisType.Auto,)) if count > 1 else None


def with_automatic_axes(program: Callable[..., Array], context: Any) -> Callable[..., Array]:
    """`program`, free to reshape inputs whose types fix how they are split."""
    sharding = context.avals_out[0].sharding
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return program

    def in_mesh(*leaves: Array) -> Array:
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            return jax.sharding.auto_axes(program, out_sharding=sharding.spec)(*leaves)

    return in_mesh


def split_columns(
    mesh: Mesh | AbstractMesh | None, function: Callable[..., Array], whole: Any, *matrices: Array
) -> Array:
    """function(whole, *matrices), with an equal share of the columns, padded with NaN, on each device."""
    if mesh is None:
        return function(whole, *matrices)
    by_column, width = PartitionSpec(None, mesh.axis_names), matrices[0].shape[1]
    padded = [jnp.pad(x, ((0, 0), (0, -width % mesh.size)), constant_values=jnp.nan) for x in matrices]
    specs = PartitionSpec(), *[by_column] * len(matrices)
    split = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=by_column, check_vma=False)
    return split(whole, *padded)[:, :width]

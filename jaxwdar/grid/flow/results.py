"""What a flow returns."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np


class _TupleLike:
    """Acts as the named tuple of its first fields, so that further ones break no unpacking."""

    _fields: ClassVar[tuple[str, ...]]

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def _replace(self: Any, **changes: Any) -> Any:
        return dataclasses.replace(self, **changes)

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(*values)


class ControlState(NamedTuple):
    """Where the controls ended. A field is None if the flow has no such control."""

    positions: np.ndarray | None = None
    """Of each of `Controls.devices`: its tap number, or its steps in service."""
    hunting: np.ndarray | None = None
    """Whether the device kept turning back. The flow is then that of its last position."""
    end_of_range: np.ndarray | None = None
    """Whether the regulator would go further, but has no tap left."""
    kw: np.ndarray | None = None
    """The output of each new unit that follows a curve, and then of each of `Controls.pv`."""
    kvar: np.ndarray | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Flow(_TupleLike):
    """Every output of some operating points. Values are NaN where the flow did not converge."""

    _fields = ("voltage", "loading", "rows", "export_kw", "converged")

    voltage: np.ndarray
    """The magnitude of each monitored voltage, in p.u."""
    loading: np.ndarray | None
    """Current over rating, for each of the feeder's conductors."""
    rows: np.ndarray
    """The AC value of each limit row, in the scale of the linear one."""
    export_kw: np.ndarray
    converged: np.ndarray
    unbalance: np.ndarray | None = None
    """V2/V1 at each of `Network.sequences.buses`, if it was asked for."""
    controls: ControlState | None = None
    iterate: np.ndarray | None = None
    """Where the iteration ended, from `with_iterate`. Nearby flows can `start` from it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Extremes(_TupleLike):
    """The worst of each point, with the index of its voltage, conductor or bus, or -1 if none."""

    _fields = (
        *("v_min", "v_min_at", "v_max", "v_max_at"),
        *("loading", "loading_at", "export_kw", "converged"),
    )

    v_min: np.ndarray
    v_min_at: np.ndarray
    v_max: np.ndarray
    v_max_at: np.ndarray
    loading: np.ndarray
    loading_at: np.ndarray
    export_kw: np.ndarray
    converged: np.ndarray
    unbalance: np.ndarray | None = None
    unbalance_at: np.ndarray | None = None
    controls: ControlState | None = None

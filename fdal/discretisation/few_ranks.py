"""A System on a communicator of just those ranks that hold its nodes. Their arrays stay as they are."""

from dataclasses import replace

from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Comm


def moved_system(system: System, few: Comm) -> System:
    """It must not be one that `needs_mesh`."""
    stiffness, sensors = sparse.moved(system.stiffness, few), system.state_cost.sensors
    is_symmetric = system.adjoint_stiffness is system.stiffness
    mass = system.control.mass if system.control.is_nodal else 0 * system.control.mass + 1 / few.size
    if sensors:
        sensors = sensors._replace(interpolation=sparse.moved(sensors.interpolation, few))
    return replace(
        system,
        comm=few,
        stiffness=stiffness,
        adjoint_stiffness=stiffness if is_symmetric else sparse.moved(system.adjoint_stiffness, few),
        from_stiffness=Memo(),
        state_cost=replace(system.state_cost, sensors=sensors),
        extremes=system.extremes and replace(system.extremes, comm=few),
        control=replace(system.control, comm=few, mass=mass),
        load_cases=tuple(moved_system(case, few) for case in system.load_cases),
    )

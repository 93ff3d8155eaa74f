"""Symmetric eigenvalue problems on the active unknowns, with SLEPc."""

import contextlib
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._support.inputs import integer
from .._support.optional import optional
from .._support.parallel import collective, reduce
from .._support.types import Array
from .active import ActiveSet
from .assembly import Matrix, Unknowns, compile_blocks, diagonal, is_symmetric, spaces_of
from .defaults import has_package, in_database
from .leaks import warn_of_leaks


def solve_eigenproblem(
    a: Any,
    m: Any,
    count: int,
    *,
    bcs: Sequence[fem.DirichletBC] | None = None,
    petsc_options: dict[str, Any] | None = None,
) -> tuple[Array, list[fem.Function]]:
    """The least eigenvalues of ``a(u, v) = λ m(u, v)``, with their multiplicities. Collective.

    Both forms must be symmetric and not negative, and their sum positive on its active unknowns.
    ``m`` may be singular, as the mass matrix on Γ_h is.

    Args:
        a: The stiffness, with any stabilisation.
        m: The mass.
        count: How many eigenvalues.
        bcs: Where the eigenfunctions are zero.
        petsc_options: For SLEPc, in place of Krylov-Schur with a Cholesky factorisation. It is
            given ``m`` and then a shifted ``a``, so ``st_`` options set the solver for the latter.

    Returns:
        The eigenvalues in ascending order, and their functions, with ``m(u, u) = 1``.
    """
    count = integer("count", count, 1)
    forms = [compile_blocks(F, 2, name, {}) for F, name in ((a, "a"), (m, "m"))]
    (V,) = spaces_of(a)
    unknowns = Unknowns([fem.Function(V)])
    with collective(unknowns.comm):
        SLEPc = optional("slepc4py.SLEPc", "solve_eigenproblem")
    shifted, mass = (Matrix(F, unknowns, name, None) for F, name in zip(forms, "am"))
    for matrix in (shifted, mass):
        matrix.refresh()
        matrix.assemble()
    warn_of_leaks(mass, [V], stacklevel=2)
    # The largest μ of m = μ (a + σ m) give the least λ, and there the right side is definite. By
    # Weyl's law this σ is near the first eigenvalues of a surface, whatever its size.
    entries = [diagonal(matrix.mat) for matrix in (shifted, mass)]
    traces = reduce(unknowns.comm, [*map(np.sum, entries), np.count_nonzero(entries[1])])
    sigma = traces[0] / traces[1] / traces[2] if traces.all() else 1.0
    shifted.mat.axpy(sigma, mass.mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    active = ActiveSet(shifted, unknowns, unknowns.prescribed(bcs or ())[0])
    if count > traces[2] / 4:
        raise ValueError(f"count = {count} is more than this mesh resolves; refine it")

    with contextlib.ExitStack() as stack:

        def own(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        B, M = (own(active.restrict(matrix.mat)) for matrix in (shifted, mass))
        if not is_symmetric(B):
            raise ValueError("a and m must be symmetric, and a must not be negative")
        eps = own(SLEPc.EPS().create(unknowns.comm))
        eps.setOperators(M, B)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setTolerances(1e-10)
        ksp = own(own(eps.getST()).getKSP())
        ksp.setType("preonly")
        own(ksp.getPC()).setType("cholesky")
        if has_package("mumps"):
            own(ksp.getPC()).setFactorSolverType("mumps")
        eps.setOptionsPrefix("unfitted_")
        stack.enter_context(in_database("unfitted_", petsc_options or {}, {}))
        eps.setFromOptions()

        # One Krylov space can miss a copy of a multiple eigenvalue. So search again among what is
        # orthogonal to the vectors found, until that gives nothing that belongs in the list.
        found: list[tuple[float, Any]] = []
        while True:
            eps.setDimensions(1 if found else count)
            if found:
                eps.setDeflationSpace([own(vector.copy()) for _, vector in found])
                guess = own(B.createVecRight())
                guess.array[:] = np.random.default_rng([len(found), unknowns.comm.rank]).random(
                    guess.local_size
                )
                eps.setInitialSpace([guess])
            eps.solve()
            if eps.getConvergedReason() <= 0:
                raise RuntimeError(
                    "the eigenvalue solver did not converge; check that a + m is positive "
                    "definite, as it is with normal_penalty"
                )
            if found and eps.getEigenvalue(0).real <= found[count - 1][0] * (1 + 1e-9):
                break
            for i in range(eps.getConverged()):
                vector = own(B.createVecRight())
                found.append((eps.getEigenpair(i, vector).real, vector))
            found.sort(key=lambda pair: -pair[0])

        _require_resolved(found[:count], traces[1])
        functions, values = [], np.zeros(len(active.mask))
        for i, (mu, vector) in enumerate(found[:count]):
            values[active.mask] = vector.array_r / np.sqrt(mu)
            unknowns.set(values)
            functions.append(unknowns.functions[0].copy())
            functions[-1].name = f"mode_{i}"
    return np.array([1 / mu - sigma for mu, _ in found[:count]]), functions


def _require_resolved(found: list[tuple[float, PETSc.Vec]], mass: float) -> None:
    """Refuse the modes that round-off makes, whose values are huge for their mass."""
    largest = max(vector.norm(PETSc.NormType.INFINITY) ** 2 / mu for mu, vector in found)
    if not largest * mass < 1e16:
        raise RuntimeError(
            "an eigenfunction lives on slivers that a + m does not control; add normal_penalty to a"
        )

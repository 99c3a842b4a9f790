import jax
import jax.numpy as jnp
import optax
from numpy.testing import assert_allclose

from jaxq import planning
from jaxq.planning import Status


def distance(x, target):
    return (x["a"] - target) ** 2 + ((x["b"] - 2 * target) ** 2).sum()


def test_minimize_a_batch_with_bounds_and_constraints_and_differentiate_it():
    def solve(targets):
        return planning.minimize(
            distance,
            {"a": jnp.ones(5), "b": jnp.ones((5, 2))},
            args=(targets,),
            bounds=({"a": 0.0, "b": None}, None),
            constraints={
                "total": lambda x, _: x["a"] + x["b"].sum() - 8,
                "cap": lambda x, t: t - 50 + x["a"],
            },
            batch_ndim=1,
        )

    targets = jnp.array([1, -1, 2, 60, jnp.nan])
    solution = solve(targets)
    assert_allclose(solution.x["a"][:3], [1, 0, 4 / 3], atol=1e-6)
    assert list(solution.status) == [0, 0, 0, Status.INFEASIBLE, Status.NOT_FINITE]
    assert solution.message[3] == "infeasible: cannot meet cap"
    derivatives = jax.grad(lambda targets: solve(targets).x["a"][:3].sum())(targets)
    assert_allclose(derivatives[:3], [1, 0, -2 / 3], atol=1e-6)


def test_minimize_with_other_optimisers_and_no_minimum():
    assert_allclose(
        planning.minimize(
            lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, jnp.array([-1.2, 1])
        ).x,
        1,
        atol=1e-6,
    )
    for optimizer in (optax.adam(0.05), optax.lbfgs()):
        solution = planning.minimize(lambda x: jnp.cosh(x - 2), 0.0, optimizer=optimizer)
        assert solution.converged
        assert_allclose(solution.x, 2, atol=1e-5)
    assert not planning.minimize(lambda x: x, 0.0).converged


def test_an_optimiser_sees_the_parameters_by_name():
    optimizer = optax.multi_transform(
        {"on": optax.sgd(0.2), "off": optax.set_to_zero()}, {"a": "on", "b": "off"}
    )

    def solve(target):
        objective = lambda x, target: ((x["a"] - x["b"] * target) ** 2).sum() + x["b"] ** 2  # noqa: E731
        return planning.minimize(
            objective, {"a": jnp.zeros(2), "b": 3.0}, args=(target,), optimizer=optimizer
        )

    found = solve(2.0)
    assert found.converged and found.x["b"] == 3
    assert_allclose(found.x["a"], [6, 6], rtol=1e-6)
    assert_allclose(jax.jacfwd(lambda target: solve(target).x["a"])(2.0), [3, 3])

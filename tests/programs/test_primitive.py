"""Every transform of a kernel on a network, against JAX's own treatment of the closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax._launch import eager
from gasjax._launch.batch import run_batch
from gasjax._launch.call import call
from gasjax._launch.implicit import ImplicitKernel
from gasjax._model.solution import ByArc
from gasjax._programs import around_compiling, target_platform
from tests.reference.generate import GAS


def line(pipes):
    return gasjax.Network.from_tables(
        [{"id": k} for k in range(pipes + 1)],
        [{"id": k, "from": k, "to": k + 1, "resistance": 1.0 + k} for k in range(pipes)],
        gas=GAS,
    )


NET = line(3)
POINT = np.array([1.5, 2.0, 3.0, 280.0])
POINTS = POINT * np.array([[1.0], [1.1], [0.8]])


class Roots(NamedTuple):
    value: ByArc
    count: jax.Array


def radicand(data):
    return jnp.where(data.structure.is_pipe, data["arcs.resistance"], 1.0) * data["gas.temperature_k"]


def iterate(data):
    """Heron's method, in a loop that JAX cannot differentiate in reverse."""
    square = radicand(data)
    root = jax.lax.while_loop(
        lambda root: jnp.any(jnp.abs(root**2 / square - 1) > 1e-15),
        lambda root: (root + square / root) / 2,
        square,
    )
    roots = Roots(root, data.structure.is_pipe.sum())
    return roots, roots


def replay(state, data):
    return state._replace(value=jnp.sqrt(radicand(data)))


ROOTS = ImplicitKernel(iterate, replay)


def ours(point):
    net = NET.replace(resistance=point[..., :3], temperature_k=point[..., 3])
    return (run_batch if point.ndim > 1 else call)(ROOTS, net).value


def closed_form(point):
    return jnp.sqrt(point[..., :3] * point[..., 3:])


def loss(f):
    return lambda point: jnp.sum(f(point) ** 3)


def shared_by_scenarios(f):
    return lambda point: jnp.sum(jax.vmap(lambda own: f(jnp.append(own[:3], point[3])))(POINTS) ** 3)


def scanned(f):
    return lambda point: jax.lax.scan(lambda now, _: (now + loss(f)(now) * 1e-6, None), point, length=2)[0]


def transposed_twice(f):
    def pushed(point):
        values, pull_back = jax.vjp(f, point)
        return jax.linear_transpose(pull_back, values)((point,))[0]

    return pushed


TRANSFORMS = {
    "grad": lambda f: jax.grad(loss(f)),
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": lambda f: jax.hessian(loss(f)),
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "reverse of forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "third order": lambda f: jax.jacrev(jax.hessian(f)),
    "transposed twice": transposed_twice,
    "grad of vmap": lambda f: jax.grad(shared_by_scenarios(f)),
    "hessian of vmap": lambda f: jax.hessian(shared_by_scenarios(f)),
    "vmap along the last axis": lambda f: lambda point: jax.vmap(jax.jacrev(f), 1)((point * POINTS).T),
    "vmap of batches": lambda f: lambda point: jax.vmap(jax.grad(loss(f)))(POINTS[:2, None] * point * POINTS),
    "no scenarios": lambda f: lambda point: jax.vmap(jax.jacrev(f))(point * POINTS[:0]),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(loss(f))),
    "scan": lambda f: jax.jacrev(scanned(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_known_numbers_and_jit_agree_with_the_closed_form(name):
    expected = jax.jit(TRANSFORMS[name](closed_form))(POINT)
    function = TRANSFORMS[name](ours)
    for found in (function(POINT), jax.jit(function)(POINT)):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", ["grad of vmap", "vmap of batches"])
def test_much_work_goes_to_a_program_for_batches(name, monkeypatch):
    monkeypatch.setattr(eager, "_WORK_IN_TURNS", 0)
    monkeypatch.setattr(eager, "_in_turns", pytest.fail)
    np.testing.assert_allclose(TRANSFORMS[name](ours)(POINT), TRANSFORMS[name](closed_form)(POINT))


def test_an_exported_program_has_any_number_of_scenarios_and_a_gradient():
    (count,) = jax.export.symbolic_shape("count")
    exported = jax.export.export(jax.jit(jax.vmap(ours)))(jax.ShapeDtypeStruct((count, 4), np.float64))
    np.testing.assert_allclose(jax.grad(loss(exported.call))(POINTS), jax.grad(loss(closed_form))(POINTS))


def is_for_a_gpu(data):
    return data["gas.temperature_k"] * (12345.0 if target_platform() == "gpu" else 2.0)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_kernel_takes_the_branch_of_the_platform_that_it_is_lowered_for(platform):
    function = jax.jit(lambda net: call(is_for_a_gpu, net))
    text = jax.export.export(function, platforms=[platform])(NET).mlir_module()
    assert ("1.2345" in text) == (platform == "cuda")


def with_a_cusp(data):
    return jnp.sqrt(data["nodes.height_m"][0]) + data["gas.temperature_k"] ** 2


def test_an_infinite_slope_of_a_number_that_stands_still_does_no_harm():
    _, slope = jax.jvp(lambda x: call(with_a_cusp, NET.replace(temperature_k=x)), (280.0,), (1.0,))
    assert slope == 560


def test_a_law_may_close_over_a_tracer():
    def drop(data):
        return data.laws.pipe_law(jnp.ones(()), data["arcs.resistance"][2])

    def scaled(factor):
        return call(drop, NET.replace(pipe_law=lambda flow, resistance: factor * resistance * flow))

    assert jax.jit(jax.value_and_grad(scaled))(2.0) == (6, 3)


def weighed(data, roots):
    return jnp.sum(roots.value * jnp.where(data.structure.is_pipe, data["arcs.resistance"], 0.0))


def test_a_kernel_of_a_result_has_one_program_whichever_numbers_vary():
    def total(name, values):
        net = NET.replace(**{name: values})
        return call(weighed, net, call(ROOTS, net))

    resistance, temperature = np.asarray(NET.resistance), float(NET.temperature_k)
    found = jax.grad(lambda values: total("resistance", values))(resistance)
    np.testing.assert_allclose(found, 1.5 * np.sqrt(resistance * temperature))
    with around_compiling(lambda: pytest.fail("a program was compiled")):
        found = jax.grad(lambda value: total("temperature_k", value))(temperature)
    assert found == pytest.approx(np.sum(resistance**1.5) / (2 * temperature**0.5))

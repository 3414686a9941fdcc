import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwdar.model import tracing


def halved(x):
    return jnp.where(x > 1, x / 2, x)


LOOPS = {
    "fori_loop": lambda x: tracing.fori_loop(0, len(x), lambda _, x: halved(x), x),
    "while_loop": lambda x: tracing.while_loop(lambda x: x.max() > 1, halved, x),
    "for_each": lambda x: tracing.for_each(halved, x),
    "in_turn": jax.vmap(tracing.in_turn(halved)),
}


@pytest.mark.parametrize("name", LOOPS)
def test_an_inlined_function_keeps_its_loops_and_no_inner_jit(name):
    short, long = (str(jax.make_jaxpr(tracing.inlined(LOOPS[name]))(np.ones(n))) for n in (3, 9))
    assert short.count("select_n") == long.count("select_n") == 1
    assert "_where" in str(jax.make_jaxpr(halved)(1.0)) and "_where" not in long


def test_members_taken_in_turn_share_what_is_not_batched():
    x, y = np.arange(6.0).reshape(2, 3), np.array([1.0, 10.0])
    one = tracing.in_turn(lambda x, pair: {"sum": x * pair[0] + pair[1]})
    twice = jax.vmap(jax.vmap(one, (0, None)), (0, (0, None)))
    np.testing.assert_array_equal(twice(x, (y, 5.0))["sum"], x * y[:, None] + 5)

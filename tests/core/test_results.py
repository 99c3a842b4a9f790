import copy
import dataclasses
import pickle

import jax
import pytest

from jaxq.planning.reserves import Reserve


def test_a_result_is_a_named_tuple_a_dataclass_and_a_pytree():
    result = Reserve(3.0, 2.5, duration=9.0, overflow_rate=0.1)
    servers, _, duration = result
    assert (servers, duration, result.overflow_rate, result.overflow_length) == (3, 9, 0.1, None)
    assert list(result._asdict()) == ["servers", "fractional_servers", "duration"]
    assert result._replace(servers=4.0) == dataclasses.replace(result, servers=4.0) == (4, 2.5, 9)
    for again in (
        pickle.loads(pickle.dumps(result)),
        copy.copy(result),
        jax.jit(lambda x: x)(result),
    ):
        assert again == result and again.overflow_rate == 0.1
    with pytest.raises(AttributeError):
        result.servers = 1
    with pytest.raises(TypeError, match="Reserve takes servers"):
        Reserve(1.0)

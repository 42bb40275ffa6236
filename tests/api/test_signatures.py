"""An editor sees every keyword, with its type and its default."""

import inspect
from dataclasses import fields

import pytest

import torchbsvd
from torchbsvd.engines.specify.options import Options


@pytest.mark.parametrize("function", [torchbsvd.fit, torchbsvd.Sampler])
def test_every_model_option_is_in_the_signature(function):
    parameters = inspect.signature(function).parameters
    for option in fields(Options):
        parameter = parameters[option.name]
        assert (parameter.annotation, parameter.default) == (option.type, option.default)
    with pytest.raises(TypeError, match="unknown option 'maxrank'; did you mean 'max_rank'"):
        function([[1, 2], [3, 5]], maxrank=1)

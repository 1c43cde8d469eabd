"""With DIFFEPI_CHECK_SHAPES set, every call in the package is held to the array shapes in its annotations."""

import functools
import inspect
import typing

import beartype
import jaxtyping


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(annotation)))


def check(function):
    """Other annotations are left to pyright, and to the tests that pass a wrong type on purpose."""
    if not inspect.isfunction(function):
        return function

    @functools.wraps(function)
    def with_shapes_alone(*arguments, **options):
        return function(*arguments, **options)

    shapes = {name: kind for name, kind in function.__annotations__.items() if has_shape(kind)}
    if not shapes:
        return function
    with_shapes_alone.__annotations__ = shapes
    return beartype.beartype(with_shapes_alone, conf=beartype.BeartypeConf(is_pep484_tower=True))

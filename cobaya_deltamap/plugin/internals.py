"""All that is used of Cobaya beyond its documented interface.

The checks run when a model or a sampler starts, so that another version of Cobaya stops there with
a clear message. Keep `TESTED` the same as the requirement in pyproject.toml.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import FrameType
from typing import Any, TypeVar

import cobaya
from cobaya.component import CobayaComponent
from cobaya.input import update_info
from cobaya.log import LoggedError
from cobaya.model import Model
from cobaya.output import OutputReadOnly
from cobaya.sampler import Sampler
from cobaya.yaml import DefaultsLoader

TESTED = "cobaya>=3.6,<3.7"
_Class = TypeVar("_Class", bound=Any)
_OF_MODEL = ("_dependencies", "_component_order", "_params_of_dependencies", "_updated_info")
_OF_SAMPLER = (
    *(
        "get_new_sample",
        "metropolis_accept",
        "process_accept_or_reject",
        "current_point",
        "proposer",
    ),
    *("check_convergence_and_learn_proposal", "blocks", "oversampling_factors", "random_state"),
    *("covmat", "n"),
)


def check_model(model: Any) -> None:
    _require(model, _OF_MODEL)
    _require(model.parameterization, ["_infos"])


def check_sampler(sampler: Any) -> None:
    _require(sampler, _OF_SAMPLER)


def _require(owner: Any, names: Iterable[str]) -> None:
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise LoggedError(
            "cobaya_deltamap",
            "cobaya_deltamap cannot work with Cobaya %s, whose %s has no %s. Update "
            "cobaya-deltamap, or run: pip install '%s'",
            cobaya.__version__,
            getattr(owner, "__name__", type(owner).__name__),
            ", ".join(missing),
            TESTED,
        )


_require(CobayaComponent, ["_at_resume_prefer_new"])
_require(DefaultsLoader, ["current_folder"])


def may_differ_at_resume(option: str) -> Callable[[_Class], _Class]:
    """A decorator for a component, whose chain then resumes with another value of `option`."""

    def decorate(component: _Class) -> _Class:
        component._at_resume_prefer_new = [*component._at_resume_prefer_new, option]
        return component

    return decorate


dataset_may_move = may_differ_at_resume("dataset")  # the checksum identifies the dataset


def record_option(model: Any, theory: Any, option: str, value: Any) -> None:
    """Put one that `may_differ_at_resume` into the run's files, unless Cobaya would compare it."""
    block = model._updated_info["theory"][theory.get_name()]
    if isinstance(block, dict) and "external" not in block:
        block[option] = value


def sampler_being_set_up() -> str | None:
    """Its name, or "post", if `cobaya.run` or `cobaya.post` is building the model."""
    for frame in _callers("cobaya"):
        if frame.f_code.co_name == "post":
            return "post"
        if frame.f_code.co_name == "run" and frame.f_globals["__name__"] == "cobaya.run":
            return frame.f_locals.get("sampler_name")
    return None


def after_sampling(model: Any, action: Callable[[Any], None]) -> None:
    """Have `cobaya.run` call `action` with its finished sampler, while the model still works."""
    close = model.likelihood.__exit__

    def closing(error: Any = None, *details: Any) -> None:
        try:
            if error is None and (sampler := _in_callers(Sampler, "cobaya")):
                action(sampler)
        finally:
            close(error, *details)

    model.likelihood.__exit__ = closing


def suppliers(model: Any, component: Any) -> set[Any]:
    """`component` and every other whose results it uses."""
    return {component, *model._dependencies[component]}


def components_in_order(model: Any) -> Iterator[tuple[Any, Iterable[str]]]:
    """Each component in the order of evaluation, and the parameters that its suppliers take."""
    return zip(model._component_order, model._params_of_dependencies, strict=True)


def recorded_params(model: Any) -> dict[str, Any]:
    """The `params` block that goes into the run's files. A change to it goes there too."""
    return model._updated_info["params"]


def param_info(model: Any, name: str) -> dict[str, Any]:
    """The block from which a sampler will read the parameter's `proposal`."""
    return model.parameterization._infos[name]


def folder_being_read() -> str | None:
    """That of the YAML file that Cobaya is reading, if it is reading one.

    The loader's class holds the folder of the last file that was opened, which after `!defaults`
    is the included one. Only the loader itself keeps its own.
    """
    loader = _in_callers(DefaultsLoader, "yaml")
    return loader.current_folder if loader else None


def output_being_set_up() -> Any:
    """The `Output` of the run that Cobaya is starting, or None. Components are not told of it."""
    return _in_callers(OutputReadOnly, "cobaya") or None


def model_being_set_up() -> Any:
    """Cobaya's model, which has its priors before the components know their parameters."""
    return _in_callers(Model, "cobaya")


def input_being_completed() -> Mapping[str, Any]:
    """The whole input to which Cobaya is adding the components' defaults, if it is doing so."""
    for frame in _callers("cobaya"):
        if frame.f_code is update_info.__code__:
            return frame.f_locals["info"]
    return {}


def _in_callers(kind: type, package: str) -> Any:
    """The nearest local variable of this kind among the callers from `package`."""
    values = (value for frame in _callers(package) for value in frame.f_locals.values())
    return next((value for value in values if isinstance(value, kind)), None)


def _callers(package: str) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == package:
            yield frame
        frame = frame.f_back

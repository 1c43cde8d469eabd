"""The models that have a name on the command line."""

from collections.abc import Callable, Sequence

from ..errors import InputError, suggest
from .classic import SIR, SEIRPresymptomatic, SEIRQuarantine
from .curves import Curve
from .delays import DelaySEIR
from .free import Free, Scope
from .kernels import Weibull
from .model import Model
from .renewal import Renewal
from .responses import Learned, MobilityPower
from .seiqr import SEIQR, SEIQRPaper


def _weibull_delays(transmission: Curve, scope: Scope) -> Model:
    return DelaySEIR(
        transmission=transmission,
        latent=Weibull(shape=1.8, scale=4.5),
        quarantine=Weibull(shape=3.0, scale=Free(13.0, log_sd=0.4, bounds=(5, 30), scope=scope)),
    )


def _delay_mobility(*covariates: str) -> Model:
    if len(covariates) > 1:
        raise InputError("delay-mobility takes one covariate. Name one, or use delay-learned for several.")
    return _weibull_delays(MobilityPower(*covariates[:1]), "region")  # pyright: ignore[reportArgumentType]


_PLAIN: dict[str, Callable[[], Model]] = {
    "seiqr": SEIQR,
    "seiqr-paper": SEIQRPaper,
    "sir": SIR,
    "seir-presymptomatic": SEIRPresymptomatic,
    "seir-quarantine": SEIRQuarantine,
    "delay-seir": DelaySEIR,
    "renewal": Renewal,
}
_WITH_COVARIATES: dict[str, Callable[..., Model]] = {
    "delay-mobility": _delay_mobility,
    "delay-learned": lambda *covariates: _weibull_delays(Learned(*covariates), "pooled"),
}
MODEL_NAMES = (*_PLAIN, *_WITH_COVARIATES)


def named_model(name: str, covariates: Sequence[str] = ()) -> Model:
    """The model that `--model name --use covariate` gives."""
    if name in _WITH_COVARIATES:
        return _WITH_COVARIATES[name](*covariates)
    if name not in _PLAIN:
        raise InputError(f"There is no model '{name}'. {suggest(name, MODEL_NAMES)}")
    if covariates:
        raise InputError(
            f"The model {name} uses no covariates. Choose {' or '.join(_WITH_COVARIATES)}, or give it a curve that "
            f"""does: --set "transmission=LogLinear('{covariates[0]}')"."""
        )
    return _PLAIN[name]()

"""Identify the unknown parts of a model from measurements, and tell how well they are determined."""

from jaxdd.inverse.experiment import Experiment
from jaxdd.inverse.fields import FieldSpace
from jaxdd.inverse.fit import Fit
from jaxdd.inverse.identification import identify
from jaxdd.inverse.marquardt import LevenbergMarquardt
from jaxdd.inverse.observations import Observations, fluxes, sensors
from jaxdd.inverse.posterior import log_posterior
from jaxdd.inverse.priors import H1, LogNormal, Normal, TotalVariation
from jaxdd.inverse.reading import read_observations
from jaxdd.inverse.unknowns import Unknown

__all__ = [
    "H1",
    "Experiment",
    "FieldSpace",
    "Fit",
    "LevenbergMarquardt",
    "LogNormal",
    "Normal",
    "Observations",
    "TotalVariation",
    "Unknown",
    "fluxes",
    "identify",
    "log_posterior",
    "read_observations",
    "sensors",
]

"""The interface of an estimator. Single fits and batches both go through it."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

from kmpjax._warnings import held
from kmpjax.api import fingerprint
from kmpjax.data.columns import Table
from kmpjax.results.result import Result
from kmpjax.runtime import devices, driver
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan
from kmpjax.runtime.progress import Progress
from kmpjax.runtime.threads import one_blas_thread

Checked = TypeVar("Checked")
Findings = TypeVar("Findings")
Fit = TypeVar("Fit", bound=Result)


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a public function that are neither data nor `progress`."""
    others = "x", "y", "z", "data", "weights", "progress"
    return {name: value for name, value in arguments.items() if name not in others}


@dataclasses.dataclass
class Estimator(abc.ABC, Generic[Checked, Findings, Fit]):
    """A method of fitting with its checked options, which can be applied to many data sets."""

    options: RunOptions

    @abc.abstractmethod
    def prepare(self, data: Any) -> Checked:
        """Check one data set on the host, and return it coded. Nothing is fitted yet."""

    @abc.abstractmethod
    def plan(self, checked: Checked) -> Plan[Findings]:
        """Fit a prepared data set, with any pilot, by yielding jobs, and return the findings."""

    @abc.abstractmethod
    def result(self, checked: Checked, findings: Findings) -> Fit:
        """Return the user's result, from a prepared data set and the findings of its plan."""

    def fit(self, data: Any, progress: Any) -> Fit:
        """Fit one data set, issue its warnings, and return the result.

        `progress` is True, False or "auto", as in the public functions.
        """
        with Progress(progress) as bar:
            with one_blas_thread, devices.settings(self.options.dtype):
                checked = self.prepare(data)
            result = self.result(checked, driver.run(self.plan(checked), self.options.route, bar))
        result._warn()
        return result


@dataclasses.dataclass(kw_only=True)
class BatchEstimator(Estimator[Checked, Findings, Fit]):
    """An estimator that `fit_many` and `study` can run."""

    method: str = ""  # its name in their results
    in_batch: bool = False

    def for_replicate(self, replicate: int) -> Self:
        """Return a copy whose random numbers are those of the replicate with this number."""
        options = dataclasses.replace(self.options, replicate=replicate)
        return dataclasses.replace(self, options=options, in_batch=True)

    @property
    def route(self) -> driver.Route:
        """The way in which its replicates run."""
        return self.options.route

    def resides(self, checked: Checked) -> bool:
        """Return whether a prepared data set's portable jobs should run on the devices."""
        return self.options.dtype == "float64"

    @abc.abstractmethod
    def data_set(self, simulated: Any) -> Any:
        """Return the data that `prepare` takes, from what the user's `simulate` returned."""

    @abc.abstractmethod
    def size(self, data: Any) -> int:
        """Return the host memory that a data set's fit needs, counted in rows of data for `fit`."""

    @abc.abstractmethod
    def tables(self, data: Any) -> list[Table]:
        """Return the parts of a data set that its fit reads."""

    @abc.abstractmethod
    def settings(self, first: Any) -> dict[str, Any]:
        """Return the options and a study's first data set as plain values, for a checkpoint."""

    def fingerprint(self, data: Any) -> list[Any]:
        """Return a few values that identify a data set, even one that cannot be read."""
        try:
            with held():
                return fingerprint.of_replicate(self.tables(data))
        except ValueError:
            return ["unreadable"]


AnyEstimator = BatchEstimator[Any, Any, Any]

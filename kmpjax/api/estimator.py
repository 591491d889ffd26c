"""What an estimator is. The single-fit functions and the batch functions both go through these."""

import abc
from typing import Any, Generic, TypeVar

from kmpjax.results.result import Result
from kmpjax.runtime import devices, driver
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan
from kmpjax.runtime.progress import Progress
from kmpjax.runtime.threads import one_blas_thread

Checked = TypeVar("Checked")
Findings = TypeVar("Findings")
Fit = TypeVar("Fit", bound=Result)


class Estimator(abc.ABC, Generic[Checked, Findings, Fit]):
    """A method with its checked options, which can be applied to any number of data sets."""

    options: RunOptions

    @abc.abstractmethod
    def prepare(self, data: Any) -> Checked:
        """Check and code one data set, on the host. Nothing is fitted yet."""

    @abc.abstractmethod
    def plan(self, checked: Checked) -> Plan[Findings]:
        """All the work of a fit, any pilot included."""

    @abc.abstractmethod
    def result(self, checked: Checked, findings: Findings) -> Fit: ...

    def fit(self, data: Any, progress: Any) -> Fit:
        with Progress(progress) as bar:
            with one_blas_thread, devices.settings(self.options.dtype):
                checked = self.prepare(data)
            result = self.result(checked, driver.run(self.plan(checked), self.options.route, bar))
        result._warn()
        return result

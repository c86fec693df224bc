"""The outputs that a stress test is given as earlier days."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from riskcube.analysis.stress import lookback
from riskcube.analysis.stress.spec import StressSpec
from riskcube.findings import Findings
from riskcube.store import patterns
from riskcube.store.folder import Folder, Location
from riskcube.store.replacing import HIDDEN
from tasks.inputs import Inputs
from tasks.results import Output, as_output


@dataclass
class EarlierTests:
    outputs: list[Output] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    since: str | None = None  # from this day on, each is known to need a test

    @classmethod
    def find(
        cls,
        earlier: Iterable[Output | Location] | Output | Location,
        date: np.datetime64,
        out: Location,
    ) -> "EarlierTests":
        """A shell may have expanded a pattern, so what is left out of one is left out if named."""
        given = [earlier] if isinstance(earlier, (str, os.PathLike, Output)) else earlier
        findings, target, named = Findings(), Folder.at(out), dict[Folder, Output | Location]()
        for each in given:
            if patterns.is_pattern(text := os.fspath(each)):
                named |= {f: f.location for f in _matches(text, date, target, findings)}
            elif not _is_work(Folder.at(each), target):
                named[Folder.at(each)] = each
        outputs = []
        for folder, each in named.items():
            output = as_output(each)
            output._published.require("stress")
            if (day := output.manifest["date"]) > str(date):
                text = "the stress test of {} is later than the margin date, and was left out"
                findings.note("later_test", day, text, day, scope="all", listed=True)
            if (folder, day) != (target, str(date)):  # which this test replaces
                outputs.append(output)
        return cls(outputs, findings)

    @property
    def dates(self) -> list[str]:
        return [output.manifest["date"] for output in self.outputs]

    def within(self, spec: StressSpec, date: np.datetime64) -> list[Output]:
        first = str(lookback.first_day(spec, date))
        return [output for output in self.outputs if first <= output.manifest["date"] <= str(date)]


def _is_work(folder: Folder, target: Folder) -> bool:
    """A job's hidden folder, or the one that has been made for this test's output."""
    name = folder.path.name
    if name.startswith(".") and name.endswith(HIDDEN):
        return True
    return folder == target and os.path.isdir(folder.location) and not _holds_anything(folder)


def _holds_anything(folder: Folder) -> bool:
    """A file does not, nor what an unfinished job leaves in an object store."""
    return any(not name.startswith(".") for name in folder.children())


def _matches(pattern: str, date: np.datetime64, target: Folder, findings: Findings) -> list[Folder]:
    found = list(filter(_holds_anything, patterns.expand(pattern)))
    if set(found) - {target}:
        return found
    if patterns.would_match(pattern, target):
        text = "{} matches no other output than this, which is taken as the first day"
        findings.note("no_earlier_days", pattern, text, date, scope="all", listed=True)
    else:
        text = "{} matches no output, so the fund may be too small; check the pattern"
        findings.warn("no_earlier_days", pattern, text, date, scope="all")
    return found


def summary(scenarios: pd.DataFrame, checks: pd.DataFrame) -> dict[str, Any]:
    """All that a later test needs of these tables, for the manifest."""
    warnings = int((checks["severity"] == "warning").sum())
    return {"worst": scenarios.head(1).to_dict("records")[0], "warnings": warnings}


def worst_row(output: Output, spec: StressSpec, inputs: Inputs) -> pd.DataFrame:
    """That day's own worst scenario, and not its fund: a day drops out once it is not given."""
    manifest, findings = output.manifest, inputs.findings
    date, currency = manifest["date"], manifest["model"]["clearing_currency"]
    if inputs.sound and currency != inputs.model.clearing_currency:
        message = f"is in {currency}, and this model in {inputs.model.clearing_currency}"
        findings.error(f"{message}; stress that day again", output.location)
    if date < str(inputs.until):  # one of the same day is given for its other scenarios
        lookback.check_spec(date, manifest["spec"], spec, findings)
    own = manifest.get("summary") or summary(output.table("scenarios"), output.table("checks"))
    if own["warnings"]:
        text = "the stress test of {} drew warnings; see its own checks"
        findings.note("earlier_warnings", date, text, date, scope="all", listed=True)
    return pd.DataFrame([own["worst"] | {"date": date}])

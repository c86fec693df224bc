"""The model's parameters, checked alike in every section."""

from riskcube.findings import Findings, did_you_mean
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model
from riskcube.sections.registry import COMMODITY, SECTIONS


def check_weights(model: Model, file: str, findings: Findings) -> None:
    for section in model.margined_sections:
        total = model.for_section(section).total
        weights = total.ordinary_weight, total.stressed_weight
        inherited = weights == (model.total.ordinary_weight, model.total.stressed_weight)
        if abs(sum(weights) - 1) > 1e-9 and (SECTIONS[section].is_main or not inherited):
            where = "" if SECTIONS[section].is_main else f" in {section}.total"
            text = f"{{}}: ordinary_weight and stressed_weight do not add up to 1{where}"
            findings.warn("weights", file, text, scope="all")


def check_names(model: Model, reference: Reference, file: str, findings: Findings) -> None:
    """A name that matches nothing would leave the default in force for what was meant."""
    products = COMMODITY.products(reference)
    for name in sorted(set(model.commodity.absolute_returns) - products):
        advice = did_you_mean(name, products) or "take it out"
        findings.error(
            f"commodity.absolute_returns names {name!r}, which is the underlying of no commodity"
            f" future in instruments; {advice}",
            file,
        )

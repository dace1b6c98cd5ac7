"""Completes the reference from the docstrings, and warns where one leaves something out.

A docstring may say that its other arguments "are those of `filter`". Their entries are copied in.
"""

import inspect
import re

from sphinx.util import logging

import paris_jax as pj

PUBLIC = {
    name: getattr(module, name)
    for module in (pj, pj.models, pj.distributions, pj.plot)
    for name in module.__all__
}
ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+):(.*\n(?:        .*\n)*)", re.MULTILINE)
BORROWING = re.compile(r"\s*The\s+(?:other\s+)?(?:arguments|options)\s+are\s+those\s+of\s[^.]+\.")
NEVER_CONSTRUCTED = {"BackwardLaw", "Estimator", "Fit", "Result", "State", "Status", "StepInfo"}
NEVER_CONSTRUCTED |= {"FilterResult", "FitProblem", "Prediction", "Profile", "Smoothed", "Step"}
NEVER_CONSTRUCTED |= {"Estimate", "FilteredStates", "SmoothedStates", "TracedFit"}


def entries(text):
    """The description of each argument. A docstring's own come before those that it borrows."""
    found = {}
    for lender in re.findall(r"`(\w+)`", "".join(BORROWING.findall(text))):
        found = entries(inspect.getdoc(PUBLIC[lender]) + "\n") | found
    return found | dict(ENTRY.findall("".join(ARGUMENTS.findall(text))))


def complete(app, kind, path, thing, options, lines):
    if thing not in PUBLIC.values():
        return
    name, text = thing.__name__, "\n".join(lines) + "\n"
    takes_none = name in NEVER_CONSTRUCTED or thing is pj.StatusWarning
    arguments, known = [] if takes_none else inspect.signature(thing).parameters, entries(text)
    missing = [argument for argument in arguments if argument not in known]
    if missing := missing + ["Example:"] * ("Example:" not in lines):
        logging.getLogger(__name__).warning(f"The docstring of {path} lacks {missing}.")
    elif arguments:
        block = "Args:\n" + "".join(f"    {argument}:{known[argument]}" for argument in arguments)
        text = ARGUMENTS.sub("", BORROWING.sub("", text))
        end = re.search(r"^(Returns|Example):", text, re.MULTILINE).start()
        lines[:] = f"{text[:end]}{block}\n{text[end:]}".splitlines()


def shorten(app, kind, path, thing, options, signature, result):
    if path.rpartition(".")[2] in NEVER_CONSTRUCTED:
        return "", None
    return signature and (signature.replace(repr(int), "int"), result)


def setup(app):
    app.connect("autodoc-process-docstring", complete, priority=400)  # before napoleon
    app.connect("autodoc-process-signature", shorten)

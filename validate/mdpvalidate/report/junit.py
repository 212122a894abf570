"""A report as JUnit XML, with one test case for each check."""

import hashlib
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mdpvalidate.report.ranges import reproduction
from mdpvalidate.report.text import failure_text, printable, subject
from mdpvalidate.results import Report

_COUNTS = {"tests": "*", "failures": "*/failure", "skipped": "*/skipped", "errors": "*/error"}
"""Each attribute of the suite, and the path of the elements that it counts."""


def to_junit(report: Report) -> str:
    """JUnit has no inconclusive outcome. That becomes an error, so that a CI job does not pass."""
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", name=printable(f"mdpvalidate: {report.candidate}"))
    classname = printable(_classname(report))
    for check in report.checks:
        case = SubElement(suite, "testcase", classname=classname, name=printable(check.name))
        if check.status == "open" and not getattr(report, "is_survey", False):
            SubElement(case, "error", type=check.status, message=printable(check.reason))
        elif check.reason:
            SubElement(case, "skipped", message=printable(check.reason))
        elif check.failures:
            message = f"{check.failures:,} of {check.cases:,} cases fail"
            parts = [failure_text(check), reproduction(report.search, check.name)]
            account = "\n\n".join(filter(None, parts))
            SubElement(case, "failure", message=message).text = printable(account)
        elif check.status == "inconclusive":
            SubElement(case, "error", type=check.status, message="some cases are undecided")
    if report.reason:
        case = SubElement(suite, "testcase", classname=classname, name="verdict")
        SubElement(case, "error", type="inconclusive", message=printable(report.reason))
    for name, path in _COUNTS.items():
        suite.set(name, str(len(suite.findall(path))))
    SubElement(suite, "system-out").text = str(report)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _classname(report: Report) -> str:
    """A name that tells runs apart, since CI servers show only one of two tests with one name."""
    name = f"mdpvalidate.{subject(report)}"
    if len(report.scenarios) > 1:
        digest = hashlib.sha256("\n".join(map(str, report.scenarios)).encode(errors="replace"))
        name += f" {digest.hexdigest()[:8]}"
    return f"{name} ({report.candidate})"

"""Reading a report in a test."""


def by_name(report):
    return {each.name: each for each in report.checks}


def failed(report):
    return {each.name for each in report.checks if each.status == "fail"}


def example(report, name="values"):
    return by_name(report)[name].counterexample

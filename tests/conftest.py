from collections import Counter, defaultdict

import pytest

from tests import needs


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the tests marked slow.")
    parser.addoption("--all", action="store_true", help="Run every test, as is the default.")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick") and not config.getoption("--all"):
        config.hook.pytest_deselected(items=[one for one in items if _is_slow(one)])
        items[:] = [one for one in items if not _is_slow(one)]
    # Those that mostly wait come first, so that the others fill the time.
    items.sort(key=lambda item: ("test_docker" not in item.nodeid, "/e2e/" not in item.nodeid))


def _is_slow(item):
    return item.get_closest_marker("slow") is not None


def _skip_reason(report):
    return report.longrepr[2].removeprefix("Skipped: ")


def _fail_a_skip_in_ci(report):
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if needs.is_ci() and is_skip and not needs.is_excused(reason := _skip_reason(report)):
        report.outcome, report.longrepr = "failed", f"In CI this test may not skip. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """End with what was skipped, under the reason that says how to get it."""
    result = yield
    files = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", ()):
        files[_skip_reason(report)][report.nodeid.partition("::")[0]] += 1
    if files:
        terminalreporter.section("not run", yellow=True)
    for reason, counts in sorted(files.items()):
        terminalreporter.line(reason)
        for name, count in sorted(counts.items()):
            terminalreporter.line(f"    {count} in {name}")
    return result

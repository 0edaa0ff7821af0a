def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Also run the tests marked slow.")


def pytest_collection_modifyitems(config, items):
    """A slow test runs with --all, or when its file is named."""
    named = {argument.partition("::")[0] for argument in config.args}
    left_out = [
        item
        for item in items
        if item.get_closest_marker("slow")
        and not config.getoption("--all")
        and item.nodeid.partition("::")[0] not in named
    ]
    config.hook.pytest_deselected(items=left_out)
    # Those that mostly wait come first, so that the others fill the time.
    items[:] = sorted(
        (item for item in items if item not in left_out),
        key=lambda item: ("test_docker" not in item.nodeid, "/e2e/" not in item.nodeid),
    )

"""Makes pytest speak TAP, so that one harness counts every test."""
results = []


def pytest_collectreport(report):
    if report.failed:
        results.append(report)


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        results.append(report)


def pytest_unconfigure():
    print(f"1..{len(results)}" if results else "not ok - no test ran")
    for number, result in enumerate(results, start=1):
        if result.failed:
            print("# " + str(result.longrepr).replace("\n", "\n# "))
        print("not ok" if result.failed else "ok", number, "-", result.nodeid,
              "# SKIP" if result.skipped else "")

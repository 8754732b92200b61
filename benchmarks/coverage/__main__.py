"""How often intervals hold the truth, verdicts are wrong, and warnings fire.

    python -m benchmarks.coverage [STUDY…] [--logs 1000]

Logs are seeded, so the figures do not depend on the machine. The rivals are from `vw-estimators`.
"""

import argparse

from benchmarks.coverage import checks, looks, pages, rows, users, winners

STUDIES = {
    "rows": rows.report,
    "users": users.report,
    "pages": pages.report,
    "looks": looks.report,
    "price": looks.report_price,
    "winners": winners.report,
    "checks": checks.report,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--logs", type=int, default=1_000)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    for name in arguments.studies or STUDIES:
        print(f"\n### {name}")
        STUDIES[name](arguments.logs)


if __name__ == "__main__":
    main()

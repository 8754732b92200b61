"""The one style sheet, as a report and a notebook embed it."""

from base64 import b64encode
from hashlib import sha256
from pathlib import Path

FOLDER = Path(__file__).with_name("static")  # the service serves it to the console
_RULES = (FOLDER / "report.css").read_text(encoding="utf-8")

REPORT_STYLE = _RULES + "@media print { :root { font-size: 13px; } }\n"
_DIGEST = b64encode(sha256(REPORT_STYLE.encode()).digest()).decode()
# Allows that style sheet and nothing else.
POLICY = (
    f"default-src 'none'; style-src 'sha256-{_DIGEST}'; img-src data:; "
    "base-uri 'none'; form-action 'none'"
)

# A notebook has rules of its own for tables and headings. Repeating the class outranks them.
_STRONG = ".propensity" * 3
NOTEBOOK_STYLE = (
    f"{_STRONG} :where(:not(svg, svg *)) {{ all: revert; }}\n"
    + _RULES.replace(":where(.propensity)", _STRONG)
    + f"{_STRONG} {{ max-width: 64rem; padding: 0.75rem; border-radius: 0.75rem; }}\n"
    + f':is([data-jp-theme-light="false"], .vscode-dark) {_STRONG} {{ color-scheme: dark; }}\n'
)

"""The report's style sheet, which is the console's, and the policy that allows nothing else."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files

_FOLDER = files("app") / "console" / "static" / "css"

STYLE = (
    "".join((_FOLDER / name).read_text(encoding="utf-8") for name in ("base.css", "plots.css"))
    + ".page { max-width: 62rem; }\n"
)
_DIGEST = b64encode(sha256(STYLE.encode()).digest()).decode()

POLICY = (
    f"default-src 'none'; style-src 'sha256-{_DIGEST}'; img-src data:; "
    "base-uri 'none'; form-action 'none'"
)

"""Stand-ins for other programs."""

import os
import sys
from pathlib import Path

from tests.support import ROOT

NIPOPPY = ROOT / "integrations/nipoppy"


def install(folder, name, text):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{Path(sys.executable).parent}:{os.environ['PATH']}"}

"""Run the README's examples as a script, for an install that has none of the extras."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

README = Path(__file__).resolve().parents[1] / "README.md"

if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        subprocess.run(["rpf-opt", "demo"], check=True)
        names = {}
        for code in re.findall(r"^```python\n(.*?)^```", README.read_text(), re.M | re.S):
            exec(compile(code, README.name, "exec"), names)
            assert names["result"].status == "solved", names["result"].message
            print(names["result"])

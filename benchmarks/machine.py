"""The processor, without whose name a time or a ratio says little."""

import platform
import re
from pathlib import Path


def describe(cpu_information: str) -> str:
    """From the text of /proc/cpuinfo. A virtual machine often gives only a brand, so add the family and the model."""
    facts = dict(re.findall(r"^(.+?)[ \t]*: (.*)$", cpu_information, re.MULTILINE))
    name = facts.get("model name") or platform.processor() or platform.machine()
    details = [f"{key} {facts[key]}" for key in ("cpu family", "model") if key in facts]
    flags = facts.get("flags", "").split()
    if "avx512f" in flags:
        details.append("AVX-512")
    elif "avx2" in flags:
        details.append("AVX2")
    return f"{name} ({', '.join(details)})" if details else name


def processor() -> str:
    path = Path("/proc/cpuinfo")
    return describe(path.read_text() if path.exists() else "")

"""What `read_proteins` chose and dropped, in words, from the history."""

from collections.abc import Iterable, Mapping
from typing import Any

from maxr._errors import listing


def reading_facts(history: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    step = next((step for step in history if step["step"] == "read_proteins"), None)
    if step is None:
        return {}
    scale = "logged already" if step["logged_already"] else "as log2"
    others = ", ".join(step["other_quantities"])
    dropped = ", ".join(f"{n:,} {reason}" for reason, n in step["dropped"].items())
    left = step.get("left_out")
    facts = {
        "program": f"{step['program']} ({step['table']})",
        "quantity": f"{step['quantity']}, {scale}" + f"; the file also has {others}" * bool(others),
        "proteins": f"by {step['protein']}" + ", from their peptides by median polish" * step["polished"],
        "rows": f"{step['rows']:,} read; dropped: {dropped or 'none'}",
        "sheet": f"matched {step['matched']}" if "matched" in step else "",
        "left out": listing(left) if isinstance(left, list) else left,  # the history keeps a long list's length
        "fractions": step.get("fractions"),
    }
    return {name: text for name, text in facts.items() if text}

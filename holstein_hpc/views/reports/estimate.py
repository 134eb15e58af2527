"""`holstein estimate`: what a job or a scan will cost."""

from typing import Any

from ...runtime.memory import size_text
from ...runtime.progress import duration_text


def estimate_text(figures: dict[str, Any]) -> str:
    verdict = "fits into" if figures["fits"] else "does NOT fit into"
    lines = [f"Points:        {figures['points']}"] if figures["points"] > 1 else []
    if figures["dimension"] is not None:
        lines.append(f"Dimension:     {figures['dimension']:,} states in the largest sector searched")
    lines += [
        f"Memory a rank: {size_text(figures['memory_per_rank_bytes'])}, which {verdict} "
        f"{size_text(figures['available_per_rank_bytes'])} at {figures['ranks_per_node']} rank(s) a node",
        f"Time:          roughly {duration_text(figures['seconds'])} on {figures['ranks']} rank(s) "
        f"of {figures['threads']} thread(s)",
    ]
    least, most = map(duration_text, figures["seconds_range"])
    if least != most:
        lines.append(f"Range:         {least} to {most}, since only the run will tell how much work it takes")
    if figures["grows"]:
        lines.append("The memory can grow until the tolerance is met.")
    return "\n".join(lines + [f"A point will fail: {error}" for error in figures["errors"]])

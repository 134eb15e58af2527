"""Our symbols in plain letters, for a terminal whose encoding lacks them."""

import codecs
import unicodedata

ERRORS = "holstein-spelling"  # the name of the handler
_SPELLED = {
    "−": "-", "–": "-", "±": "+-", "×": "x", "·": "*", "≈": "~", "≤": "<=", "≥": ">=", "→": "->", "√": "sqrt",
    "′": "'", "†": "^+", "↑": "up", "↓": "down", "⟨": "<", "⟩": ">", "²": "^2", "⁺": "+", "⁻": "-", "Σ": "sum",
    "∫": "int", "λ": "lambda", "½": "1/2",
}  # fmt: skip


def _spelled(letter: str) -> str:
    name = unicodedata.name(letter, "").split()
    if letter in _SPELLED or name[:1] != ["GREEK"]:
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return _SPELLED.get(letter) or plain or letter.encode("ascii", "backslashreplace").decode()
    return name[-1].capitalize() if "CAPITAL" in name else name[-1].lower()


def _handle(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(ERRORS, _handle)

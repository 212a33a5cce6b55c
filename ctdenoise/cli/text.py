"""Text from files and names, made safe for a terminal."""


def printable(text: str) -> str:
    """Escape codes and bytes that are not UTF-8 are shown, not obeyed."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)

"""The hosting-capacity map: how much each bus alone can take."""

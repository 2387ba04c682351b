"""The channel codes of 5G NR, for one code block, by the rules of 3GPP TS 38.212."""

"""One-shot access: decode the identities in the first burst, cancel those UEs, and look again."""

"""From a state to a map that can be deposited: docs/mathematics/deposit.md."""

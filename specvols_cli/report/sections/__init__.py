"""The parts of the page below the answer and the explorer. Each is a function from a `Result` to HTML."""

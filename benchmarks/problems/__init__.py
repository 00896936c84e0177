"""The problems, each with a judge in which no solver has a hand."""

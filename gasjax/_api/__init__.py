"""The public verbs, which check their options and join the layers below."""

"""The `mix` scheme: a spanning `tree`, a `convergecast` up it and a coded `broadcast` down it."""

"""The collector daemon's web page, and the JSON behind it. docs/dashboard.md describes both."""

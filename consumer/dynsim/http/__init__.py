"""Answers over HTTP, from an index that may follow an app. It needs the serve extra."""

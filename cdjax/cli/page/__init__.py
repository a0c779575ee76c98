"""The page in the browser: both dates, a map over them, and perhaps questions."""

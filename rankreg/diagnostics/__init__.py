"""The checks that end in a warning, or in a note in the summary.

A check looks at a fitted model and yields findings. A finding is the name of a message, with the
facts that fill it in. No check changes an estimate, or issues a warning itself.

Start with `review.py`, which lists the checks that a fit gets. All the messages are in
`wording.py`. The other modules hold the checks, and are named for what they look at.
"""

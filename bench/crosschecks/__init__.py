"""The cross-checks that ``crosscheck.py`` runs: random models, plain references and identities.

A check is a function of a `verdicts.Trial` that yields `verdicts.Verdict` records. It takes all its
randomness from the trial's generator, so a check's name and a seed reproduce a failure.
"""

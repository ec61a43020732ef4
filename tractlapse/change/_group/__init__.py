"""The whole brain over a cohort: maps in one space, the tests of groups, and one scan against controls."""

"""Models with integer variables: Bonmin for small ones, and rounds of HiGHS for any."""

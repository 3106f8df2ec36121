"""Linear stages, solved by HiGHS."""

"""Reads tables of data as people save them: CSV, xlsx, arrays and pandas, in wide or long form."""

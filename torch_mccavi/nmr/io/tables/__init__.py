"""Spectra in the columns or rows of a text table or workbook."""

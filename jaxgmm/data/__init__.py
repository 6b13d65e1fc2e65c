"""From a user's table to arrays: values, missing values, labels, dates, weights and formulas.

`gap` and `gaps` are masks of the rows whose value is missing. Among dates, a gap is also a period
that has no row. Each file on dates builds on those above it:

| File | Job |
|---|---|
| `dates` | parses dates in any spelling |
| `periods` | counts them in whole periods, and checks the spacing |
| `calendar` | places each row by its unit and period |
| `date_columns` | finds the dates of a table that no option names, and those of a fit's rows |
| `order` | follows or checks the order of the rows where there is no `time=` |
"""

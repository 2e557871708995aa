"""Reading the data files that people have, with no silent guess about what they mean.

Start at `reading.read_data`. It opens the file, and `formats` unpacks it and chooses a reader.

Text files (`delimited`, `encoding`) and workbooks (`excel`) do not say where their table starts,
or which type a column has. Both become a `grid` of text cells, and then take these steps, which
`table` puts in order:

1. `header` finds the row of names.
2. `body` leaves out notes and totals, and refuses faulty rows.
3. `decimal_mark` settles whether 1,234 is about one or about a thousand.
4. `conversion` gives each of the `columns` its type, with the help of `numbers` and `dates`.

The other formats store their types, and a library parses them (`packages`). Their readers are
`arrow` (with Parquet), `stata`, `readstat` (SPSS and SAS, with `sas_transport`) and `r_tables`
(with `r_objects` and `r_altrep`).
"""

"""Reports, the users' and the admin's. docs/reports.rst is the manual.

Each report is one row, and the rows are the only truth. All that a message reads of them is a tally, which is
changed in the same transaction as its row, and can be counted afresh. So a report that is taken back, or that
expires, leaves nothing behind. ../reporting.py makes a row of a reported message.

row.py       What a row says.
scope.py     What a report is about.
tally.py     Rows to tallies.
opinions.py  Tallies to what people say of a message's sender, and that to points.
log.py       The rows and tallies in the store.
recount.py   Removing many rows, and mending the tallies.
"""

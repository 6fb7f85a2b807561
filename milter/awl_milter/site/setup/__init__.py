"""Puts the milter into a site's mail path, and takes it out again. It may import all of `site`.

`planning/` reads the site and says what each file should hold; it writes nothing there. `applying` writes,
has `servers` test and reload, and keeps the `journal`. Whatever is put into another server's settings must
let mail flow after this program is gone.
"""

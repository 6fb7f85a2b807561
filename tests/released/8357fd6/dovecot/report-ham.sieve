require ["vnd.dovecot.pipe", "copy", "imapsieve", "environment"];

# Throwing junk away does not say that it was wanted.
if not environment :is "imap.mailbox" ["Trash", "Deleted Items", "Deleted Messages", "Junk"] {
    pipe :copy "awl-milter-learn" ["--ham"];
}

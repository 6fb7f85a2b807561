# Reports what a user puts into Junk as spam, and what they take from Junk to the inbox as ham.
# Install in /etc/dovecot/awl-milter, and compile it with sievec after each change.
require ["vnd.dovecot.pipe", "vnd.dovecot.imapsieve", "copy", "environment", "variables"];

# The names of the Junk folder, in any letter case, each between bars.
set "junk" "|Junk|Spam|Junk E-mail|Junk Email|INBOX.Junk|INBOX.Spam|INBOX/Junk|INBOX/Spam|";

if environment :matches "imap.mailbox" "*" { set "to" "${1}"; }
# A move is a COPY too. An APPEND comes from nowhere, though Dovecot names its target.
if allof (environment :is "imap.cause" "COPY", environment :matches "vnd.dovecot.mailbox-from" "*") {
    set "from" "${1}";
}

if string :comparator "i;ascii-casemap" :contains "${junk}" "|${from}|" {
    # Deleting junk, or filing it away, does not say that it was wanted.
    if string :comparator "i;ascii-casemap" :is "${to}" "INBOX" {
        pipe :copy :try "awl-milter-report" ["ham"];
    }
} elsif string :comparator "i;ascii-casemap" :contains "${junk}" "|${to}|" {
    pipe :copy :try "awl-milter-report" ["spam"];
}

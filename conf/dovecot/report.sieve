# Tells awl-milter what a user puts into Junk, and what they take out of it.
# Install in /etc/dovecot/awl-milter, and compile it with sievec after each change.
require ["vnd.dovecot.pipe", "vnd.dovecot.imapsieve", "copy", "environment", "variables", "regex", "ihave"];

# Folders marked \Junk or \Trash count. So do these names, in any letter case, each between bars.
set "junk" "|Junk|Spam|Junk E-mail|Junk Email|";
set "trash" "|Trash|Deleted Items|Deleted Messages|Deleted|Bin|Papierkorb|Gelöschte Elemente|Gelöschte Objekte|
|Corbeille|Éléments supprimés|Papelera|Elementos eliminados|Cestino|Posta eliminata|Prullenbak|Verwijderde items|
|Lixeira|Itens Excluídos|Kosz|Koš|Papperskorg|Papirkurv|Roskakori|Корзина|Удаленные|ゴミ箱|已删除|";

if environment :matches "imap.mailbox" "*" { set "to" "${1}"; }
# A move is a COPY too. An APPEND comes from nowhere, though Dovecot names its target.
if allof (environment :is "imap.cause" "COPY", environment :matches "vnd.dovecot.mailbox-from" "*") {
    set "from" "${1}";
}

# Just below INBOX, and in a shared mailbox, a folder goes by the last part of its name.
set "below" "^(INBOX|(shared|public|other users)([./].*)?)[./]([^./]+)$";
if string :regex "${to}" "${below}" { set "to_name" "${4}"; } else { set "to_name" "${to}"; }
if string :regex "${from}" "${below}" { set "from_name" "${4}"; } else { set "from_name" "${from}"; }

if string :contains "${junk}" "|${to_name}|" { set "to_name" "Junk"; }
if string :contains "${trash}" "|${to_name}|" { set "to_name" "Trash"; }
if string :contains "${junk}" "|${from_name}|" { set "from_name" "Junk"; }
if ihave "special-use" {
    if specialuse_exists "${to}" "\\Junk" { set "to_name" "Junk"; }
    if specialuse_exists "${to}" "\\Trash" { set "to_name" "Trash"; }
    if allof (not string "${from}" "", specialuse_exists "${from}" "\\Junk") { set "from_name" "Junk"; }
}

if string "${to_name}" "Trash" {
    # Deleting a message says nothing about it.
} elsif string "${from}" "" {
    # This may be a move or a migration. serve tells them apart, and both need a message that it has judged.
    if exists "X-AWL-Status" {
        if string "${to_name}" "Junk" { set "kind" "in-junk"; }
        elsif string "${to_name}" "INBOX" { set "kind" "in-inbox"; }
        else { set "kind" "out"; }
    }
} elsif string "${from_name}" "Junk" {
    # Filing junk away withdraws a spam report, but does not say that it was wanted.
    if string "${to_name}" "INBOX" { set "kind" "ham"; }
    elsif not string "${to_name}" "Junk" { set "kind" "out"; }
} elsif string "${to_name}" "Junk" {
    set "kind" "spam";
}

if not string "${kind}" "" {
    pipe :copy :try "awl-milter-report" ["${kind}"];
}
